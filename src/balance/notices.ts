// What the instances of a queue tell each other over core NATS, on `_IBUS.<queue>.leases`. Notices save
// time and bring mistakes to light; only the bucket decides who holds a partition.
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
  /** A newcomer asks who has a lease, and each of those answers where it keeps it. */
  | { readonly kind: 'roll call' }
  | { readonly kind: 'present'; readonly id: string; readonly place: string }
  /** A newcomer was refused, because it would have served the queue beside the table. */
  | { readonly kind: 'refused'; readonly place: string }
  /** An instance stays out, because its hooks fail for these partitions, given as ranges. */
  | { readonly kind: 'absent'; readonly partitions: string; readonly ms: number };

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
  const { kind, id, place, partitions, ms } = notice;
  if (kind === 'roll call') return { kind };
  if (kind === 'present' && typeof id === 'string' && typeof place === 'string') return { kind, id, place };
  if (kind === 'refused' && typeof place === 'string') return { kind, place };
  if (kind === 'absent' && typeof partitions === 'string' && typeof ms === 'number')
    return { kind, partitions, ms };
  return undefined;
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
