import { Buffer } from 'node:buffer';
import { BusError } from '../errors.js';
import type { Subscription, Transport } from '../transport/transport.js';

/**
 * What members tell each other over core NATS after a write: `<id> <revision>` for a renewal, and a
 * bare `<id>` for the table. It only saves time and reads; the bucket alone decides.
 */
export class Notices {
  readonly #transport: Transport;
  readonly #subject: string;
  readonly #subscription: Subscription;
  readonly #unwatch: () => void;
  #denied = false;

  constructor(transport: Transport, queue: string, hear: (id: string, revision: number | undefined) => void) {
    this.#transport = transport;
    this.#subject = `_IBUS.${queue}.leases`;
    this.#subscription = transport.subscribe(this.#subject, {
      onMessage: ({ data }) => {
        const [, id, revision] = /^(\w+)(?: (\d+))?$/.exec(new TextDecoder().decode(data)) ?? [];
        if (id) hear(id, revision === undefined ? undefined : Number(revision));
      },
      onError: (error) => this.#report(error),
    });
    this.#unwatch = transport.watch({
      publishDenied: (subject, error) => {
        if (subject !== this.#subject) return false;
        if (!this.#denied) this.#report(error);
        return (this.#denied = true);
      },
    });
  }

  tell(id: string, revision?: number): void {
    if (this.#denied) return;
    this.#transport.notify(this.#subject, Buffer.from(revision === undefined ? id : `${id} ${revision}`));
  }

  stop(): void {
    this.#subscription.unsubscribe();
    this.#unwatch();
  }

  #report(error: BusError): void {
    const message = `${error.message}; until that is allowed, partitions take seconds longer to move`;
    this.#transport.onError(new BusError(error.code, message, { cause: error }));
  }
}
