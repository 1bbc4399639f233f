import { ignore } from '../async/promises.js';
import type { Connection } from './connection.js';
import { Overlap } from './overlap.js';

type Handle = ReturnType<Connection['subscribe']>;

export type MovableOptions = Parameters<Connection['subscribe']>[1] & { onDoubt?: (subject: string) => void };

/** A subscription that can change clients, by being on both for a while. */
export class MovableSubscription {
  readonly #subject: string;
  readonly #options: MovableOptions;
  #client: Connection;
  #handle: Handle;
  #oldHandle: Handle | undefined;
  /** A queue group needs none: each message goes to one of its members. */
  #overlap: Overlap | undefined;
  #unsubscribed = false;

  constructor(client: Connection, subject: string, options: MovableOptions) {
    this.#subject = subject;
    this.#options = options;
    this.#client = client;
    this.#handle = this.#open(client);
  }

  unsubscribe(): void {
    this.#unsubscribed = true;
    this.#oldHandle?.unsubscribe();
    this.#handle.unsubscribe();
  }

  drain(): Promise<void> {
    return this.#handle.drain();
  }

  join(next: Connection): void {
    this.#oldHandle = this.#handle;
    this.#client = next;
    this.#handle = this.#open(next);
    if (!this.#options.queue) this.#overlap = new Overlap();
  }

  /** Every node knows of the new subscription by now. */
  joined(): void {
    if (this.#overlap) this.#overlap.stage = 'both';
    else this.leave();
  }

  prepareToLeave(): void {
    if (this.#overlap) this.#overlap.stage = 'ending';
  }

  leave(): void {
    this.#oldHandle?.drain().catch(ignore);
  }

  /** @param whole Whether both clients have stayed connected. If not, what was held is dropped. */
  arrive(whole: boolean): void {
    const { rest = [], doubtful = [] } = (whole && this.#overlap?.resolve()) || {};
    this.#oldHandle?.unsubscribe();
    this.#overlap = this.#oldHandle = undefined;
    for (const subject of doubtful) if (!this.#unsubscribed) this.#options.onDoubt?.(subject);
    for (const message of rest) if (!this.#unsubscribed) this.#options.callback(null, message);
  }

  #open(client: Connection): Handle {
    const { queue, callback } = this.#options;
    return client.subscribe(this.#subject, {
      queue,
      callback: (error, message) => {
        if (this.#overlap && !error) {
          if (client === this.#client) return this.#overlap.hold(message);
          this.#overlap.passed(message);
        }
        callback(error, message);
      },
    });
  }
}
