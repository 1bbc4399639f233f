import { afterWork } from '../../async/scheduler.js';
import { controlSubject, decodeClaim, encodeControl, type Roll } from '../../codec/control.js';
import type { Message } from '../../transport/connection.js';
import { isNoResponders } from '../../transport/headers.js';
import type { Transport } from '../../transport/transport.js';
import type { Address, Inbox, Recipient } from './inbox.js';
import type { Whereabouts } from './whereabouts.js';

/** However many calls are made, a subject gets no more early probes than one in this time. */
const SPACING_MS = 20;
/** An id of ours and its separator are no longer. */
const ID_BYTES = 32;

/** An attempt takes itself out as it ends. Held any longer, short calls would all outlive a young collection. */
export interface EarlyProbe {
  /** `probe` calls `ask`, unless the answer has begun. */
  attempt: { probe(): void } | undefined;
}

/** The exchanges that are asked after on one subject. */
interface Target extends Recipient {
  readonly subject: string;
  readonly members: Map<string, Whereabouts>;
  readonly due: Set<string>;
  address: Address | undefined;
}

/**
 * Asks who has the requests that have had no answer, many in one message. A handler cannot speak
 * first, since its request may earn it only one reply; each probe earns one of its own.
 */
export class Prober {
  readonly #transport: Transport;
  readonly #inbox: Inbox;
  readonly #targets = new Map<string, Target>();
  readonly #early: EarlyProbe[] = [];
  #count = 0;
  #scheduled = false;
  #lastSent = -Infinity;

  constructor(transport: Transport, inbox: Inbox) {
    this.#transport = transport;
    this.#inbox = inbox;
  }

  ask(exchange: Whereabouts): void {
    this.#join(exchange).due.add(exchange.id);
    this.#schedule();
  }

  /** For a request that has just left. On a busy bus most are answered before their probe is due, and cost nothing. */
  askEarly(probe: EarlyProbe): void {
    this.#early.push(probe);
    this.#schedule();
  }

  #schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    // The first goes in one write with its request, so that no death can come between the two.
    if (performance.now() - this.#lastSent >= SPACING_MS) afterWork(this.#send);
    else setTimeout(this.#send, SPACING_MS).unref();
  }

  forget(exchange: Whereabouts): void {
    const target = this.#targets.get(controlSubject(exchange.queue, exchange.instance));
    if (!target?.members.delete(exchange.id)) return;
    target.due.delete(exchange.id);
    if (target.members.size > 0) return;
    this.#targets.delete(target.subject);
    if (target.address) this.#inbox.delete(target.address);
  }

  #join(exchange: Whereabouts): Target {
    const subject = controlSubject(exchange.queue, exchange.instance);
    const target: Target = this.#targets.get(subject) ?? {
      subject,
      members: new Map(),
      due: new Set(),
      address: undefined,
      receive: (message) => this.#hear(target, message),
      fail: () => (target.address = undefined),
    };
    this.#targets.set(subject, target);
    target.members.set(exchange.id, exchange);
    return target;
  }

  readonly #send = (): void => {
    for (const { attempt } of this.#early.splice(0)) attempt?.probe();
    this.#scheduled = false;
    this.#lastSent = performance.now();
    if (!this.#transport.connected) return;
    try {
      for (const target of this.#targets.values()) if (target.due.size > 0) this.#probe(target);
    } catch {
      // A connection that is draining refuses a new inbox. Its close ends the calls.
    }
  };

  #probe(target: Target): void {
    target.address = this.#inbox.renew(target.address, `P${++this.#count}`, target);
    for (const probe of rolls('probe', [...target.due], this.#transport.maxPayload))
      this.#transport.publish(target.subject, probe, target.address.subject);
    target.due.clear();
  }

  #hear({ members }: Target, message: Message): void {
    try {
      if (isNoResponders(message)) return members.forEach((each) => each.unreachable());
      const { instance, held, unknown } = decodeClaim(message.data);
      for (const id of held) this.#claim(members.get(id), instance);
      for (const id of unknown) {
        const exchange = members.get(id);
        if (exchange?.instance === instance) exchange.disowned++;
      }
    } catch {
      // A reply that makes no sense is no reply.
    }
  }

  #claim(exchange: Whereabouts | undefined, instance: string): void {
    if (!exchange) return;
    if (exchange.instance === undefined) this.forget(exchange);
    exchange.claim(instance);
  }
}

/** As many messages as it takes to name all the `ids`, and for the reply to name them too. */
export function rolls(kind: Roll['kind'], ids: readonly string[], maxPayload: number): Uint8Array[] {
  const size = Math.max(1, Math.floor(maxPayload / ID_BYTES) - 1);
  return Array.from({ length: Math.ceil(ids.length / size) }, (_, index) =>
    encodeControl({ kind, ids: ids.slice(index * size, (index + 1) * size) }),
  );
}
