// What the instances of a queue tell each other over core NATS, on `_IBUS.<queue>.leases`. Notices save
// time, and bring mistakes to light and to an end; only the bucket grants a lease.
//
// After a write, every release sends `<id> <revision>` for a renewal, and a bare `<id>` for the table.
// All other notices are JSON, which 1.1 ignores.
import { Buffer } from 'node:buffer';
import { ignore } from '../async/promises.js';
import { BusError, isRecord } from '../errors.js';
import { isNoResponders } from '../transport/headers.js';
import type { Subscription, Transport } from '../transport/transport.js';
import { parseJson } from './jetstream.js';

export type Notice =
  | { readonly kind: 'renewed'; readonly id: string; readonly revision: number }
  | { readonly kind: 'table written'; readonly id: string }
  /** Asks who has a lease. An answer repeats the token, which only a subscriber can know. */
  | { readonly kind: 'roll call'; readonly token: string }
  | Presence
  /** An instance was refused, or has stopped, because it would serve the queue beside the table. */
  | { readonly kind: 'refused' | 'gave way'; readonly place: string }
  /** A member's hook has thrown or hangs for these partitions, given as ranges. */
  | {
      readonly kind: 'hook failed';
      readonly id: string;
      readonly hook: 'onAssigned' | 'onRevoked';
      readonly partitions: string;
    }
  /** A partition whose `onAssigned` had failed is served again. */
  | { readonly kind: 'served'; readonly partition: number };

/** The answer to a roll call. */
export interface Presence {
  readonly kind: 'present';
  readonly token: string;
  readonly id: string;
  /** Where it keeps its lease, in words. */
  readonly place: string;
  /** The JetStream domain of that place, if it has one. */
  readonly domain: string | undefined;
  /** That of its table. */
  readonly origin: string;
  /** Since when that table has been served, as by `Date.now()`. An instance that is stopping does not say. */
  readonly since: number | undefined;
}

export function noticeSubject(queue: string): string {
  return `_IBUS.${queue}.leases`;
}

export function encodeNotice(notice: Notice): Uint8Array {
  if (notice.kind === 'renewed') return Buffer.from(`${notice.id} ${notice.revision}`);
  return Buffer.from(notice.kind === 'table written' ? notice.id : JSON.stringify(notice));
}

/** Nothing for a notice that this release does not know. */
function decodeNotice(data: Uint8Array): Notice | undefined {
  const [, writer, revision] = /^(\w+)(?: (\d+))?$/.exec(new TextDecoder().decode(data)) ?? [];
  if (writer && revision) return { kind: 'renewed', id: writer, revision: Number(revision) };
  if (writer) return { kind: 'table written', id: writer };

  const notice = parseJson(data);
  if (!isRecord(notice)) return undefined;
  const { kind, id, token, place, origin, hook, partitions, partition } = notice;
  if (kind === 'roll call' && isText(token)) return { kind, token };
  if (kind === 'present' && isText(token) && isText(id) && isText(place) && isText(origin)) {
    const domain = isText(notice.domain) ? notice.domain : undefined;
    const since = typeof notice.since === 'number' ? notice.since : undefined;
    return { kind, token, id, place, domain, origin, since };
  }
  if ((kind === 'refused' || kind === 'gave way') && isText(place)) return { kind, place };
  if (kind === 'hook failed' && isText(id) && typeof partitions === 'string')
    return hook === 'onAssigned' || hook === 'onRevoked' ? { kind, id, hook, partitions } : undefined;
  if (kind === 'served' && typeof partition === 'number') return { kind, partition };
  return undefined;
}

/** Whether it is fit to be quoted in an error: one line, of a modest length. */
function isText(value: unknown): value is string {
  return typeof value === 'string' && /^\P{Cc}{1,1000}$/u.test(value);
}

/** One instance's end of the notices. It owns a subscription from `listen` until `stop`. */
export class Notices {
  readonly #transport: Transport;
  readonly #subject: string;
  readonly #unwatch: () => void;
  #subscription: Subscription | undefined;
  #denied = false;
  #stopped = false;

  constructor(transport: Transport, queue: string) {
    this.#transport = transport;
    this.#subject = noticeSubject(queue);
    this.#unwatch = transport.watch({
      publishDenied: (subject, error) => {
        if (subject !== this.#subject) return false;
        if (!this.#denied) this.#report(error);
        return (this.#denied = true);
      },
    });
  }

  /** Subscribes, and resolves to whether anybody else may be subscribed. */
  async listen(hear: (notice: Notice) => void): Promise<boolean> {
    const alone = await this.#nobodyListens();
    if (this.#stopped) return false;
    this.#subscription = this.#transport.subscribe(this.#subject, {
      onMessage: ({ data }) => {
        const notice = decodeNotice(data);
        if (notice) hear(notice);
      },
      onError: (error) => this.#report(error),
    });
    return !alone;
  }

  tell(notice: Notice): void {
    if (!this.#denied) this.#transport.notify(this.#subject, encodeNotice(notice));
  }

  stop(): void {
    this.#stopped = true;
    this.#subscription?.unsubscribe();
    this.#unwatch();
  }

  /** The server says so at once, which spares a first instance the wait for answers. */
  async #nobodyListens(): Promise<boolean> {
    let nobody = false;
    const inbox = this.#transport.newInbox();
    const subscription = this.#transport.subscribe(inbox, {
      onMessage: (message) => void (nobody ||= isNoResponders(message)),
      onError: ignore,
    });
    this.#transport.publish(this.#subject, new Uint8Array(), inbox);
    await this.#transport.flush();
    subscription.unsubscribe();
    return nobody;
  }

  #report(error: BusError): void {
    const cost = 'partitions take seconds longer to move, and a second table of leases goes unnoticed';
    const message = `${error.message}; until that is allowed, ${cost}`;
    this.#transport.onError(new BusError(error.code, message, { cause: error }));
  }
}
