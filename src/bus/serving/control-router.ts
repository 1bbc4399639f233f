import { ChurnMap } from '../../async/churn-map.js';
import { asBuffer } from '../../codec/bytes.js';
import { controlSubject, decodeControl, encodeClaim, type Control, type Roll } from '../../codec/control.js';
import { FLAGS_OFFSET, FRAME_MARK, INSTANCE_OFFSET } from '../../codec/frame.js';
import { requesterOf } from '../../codec/offer.js';
import { Silence } from '../../flow/silence.js';
import type { Route } from '../../service/lifecycle.js';
import type { Message } from '../../transport/connection.js';
import { isSafeReplySubject } from '../../transport/subjects.js';
import type { Transport } from '../../transport/transport.js';
import type { ReturnAddress } from './serving-side.js';

/** An exchange, as far as its caller's control messages concern it. */
interface Controlled extends ReturnAddress {
  readonly upload: { readonly name: string; receive(frame: Uint8Array): void } | undefined;
  control(control: Control): void;
}

/** A caller that has been silent so many times too long is forgotten. */
const CALLER_MEMORY = 12;

/** Takes what callers say about the extended exchanges of one instance: credit, cancels, probes and uploads. */
export class ControlRouter {
  readonly #transport: Transport;
  readonly #instance: string;
  readonly #byId = new ChurnMap<string, Controlled>();
  readonly #byUpload = new Map<string, Controlled>();
  /** Only those whose probes are known to get through, since only their silence means anything. */
  readonly #callers = new Map<string, Silence>();
  readonly #wake: () => void;

  /** @param wake Asks for ticks, which it needs until `tick` returns false. */
  constructor(transport: Transport, instance: string, wake: () => void) {
    this.#transport = transport;
    this.#instance = instance;
    this.#wake = wake;
  }

  routes(queue: string): Route[] {
    return [
      {
        subject: controlSubject(queue, this.#instance),
        onMessage: (message) => this.#receive(message, true),
      },
      { subject: controlSubject(queue), onMessage: (message) => this.#receive(message, false) },
    ];
  }

  knows(id: string): boolean {
    return this.#byId.get(id) !== undefined;
  }

  add(exchange: Controlled, id: string): void {
    this.#byId.set(id, exchange);
    if (exchange.upload) this.#byUpload.set(exchange.upload.name, exchange);
    if (this.#callers.size > 0) this.#callers.get(requesterOf(id))?.end();
  }

  delete(exchange: Controlled): void {
    const { offer, upload } = exchange;
    if (offer && this.#byId.get(offer.id) === exchange) this.#byId.delete(offer.id);
    if (upload) this.#byUpload.delete(upload.name);
  }

  /** Whether the caller of this exchange has stopped probing. */
  hasLost(id: string): boolean {
    return this.#callers.get(requesterOf(id))?.lasted() === true;
  }

  /** While we are cut off no probe can arrive, and an answer can wait for the connection. */
  tick(linkClear: boolean): boolean {
    if (!this.#transport.connected) return this.#callers.size > 0;
    for (const [name, silence] of this.#callers)
      if (silence.tick(linkClear).lasted(CALLER_MEMORY)) this.#callers.delete(name);
    return this.#callers.size > 0;
  }

  #receive({ data, reply }: Message, isOwnSubject: boolean): void {
    if (data[0] === FRAME_MARK) {
      const exchange = this.#byUpload.get(asBuffer(data).toString('latin1', INSTANCE_OFFSET, FLAGS_OFFSET));
      exchange?.log?.control(data);
      return exchange?.upload?.receive(data);
    }
    const control = decodeControl(data);
    if (!control) return;
    if (control.kind === 'probe') this.#answer(control, reply, isOwnSubject);
    for (const id of 'ids' in control ? control.ids : [control.id]) {
      const exchange = this.#byId.get(id);
      exchange?.log?.control(data);
      exchange?.control(control);
    }
  }

  /** Of all the instances, only one that has something to claim replies: there may be room for just one reply. */
  #answer({ ids }: Roll, reply: string | undefined, isOwnSubject: boolean): void {
    // A copy, since a slice of the probe would keep all of it alive.
    const name = Buffer.from(requesterOf(ids[0] ?? '')).toString();
    this.#callers.set(name, new Silence());
    this.#wake();
    const held = ids.filter((id) => this.knows(id));
    if (!isSafeReplySubject(reply) || (held.length === 0 && !isOwnSubject)) return;
    const unknown = isOwnSubject ? ids.filter((id) => !this.knows(id)) : [];
    const claim = encodeClaim({ instance: this.#instance, held, unknown });
    if (claim.length <= this.#transport.maxPayload) this.#transport.notify(reply, claim);
  }
}
