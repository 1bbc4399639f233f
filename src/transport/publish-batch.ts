import { afterWork } from '../async/scheduler.js';
import { isClosing } from './client-errors.js';
import { protocolOf } from './client-internals.js';
import type { Connection, MessageHeaders } from './connection.js';

interface Held {
  readonly subject: string;
  readonly data: Uint8Array;
  readonly reply: string | undefined;
  readonly headers: MessageHeaders | undefined;
}

interface BatchOwner {
  readonly connected: boolean;
  onError(error: unknown): void;
}

/** The client writes to its socket at this size anyway. */
const BATCH_BYTES = 32 * 1024;
/** A longer burst of requests goes out in parts, so that the handler works while the rest are made. */
const BURST_REQUESTS = 32;

/**
 * Holds messages until the running microtasks are through. The client writes at the next microtask,
 * which for a producer that awaits between messages would be a system call for each.
 */
export class PublishBatch {
  readonly #connection: Connection;
  readonly #owner: BatchOwner;
  #held: Held[] = [];
  #bytes = 0;
  #scheduled = false;

  constructor(connection: Connection, owner: BatchOwner) {
    this.#connection = connection;
    this.#owner = owner;
  }

  add(message: Held): void {
    this.#held.push(message);
    this.#bytes += message.data.length + message.subject.length;
    if (this.#bytes >= BATCH_BYTES) return this.send();
    if (message.reply !== undefined && this.#held.length >= BURST_REQUESTS) return this.#sendNow();
    if (this.#scheduled) return;
    this.#scheduled = true;
    afterWork(this.#sendScheduled);
  }

  /** What a dropped connection would have lost is dropped too, lest it arrive later, behind a gap. */
  send(): void {
    const held = this.#held;
    this.#held = [];
    this.#bytes = 0;
    if (!this.#owner.connected) return;
    for (const { subject, data, reply, headers } of held) {
      try {
        this.#connection.publish(subject, data, { reply, headers });
      } catch (error) {
        // Of a connection that is closing, its watchers will hear.
        if (!isClosing(error)) this.#owner.onError(error);
      }
    }
  }

  #sendNow(): void {
    this.send();
    protocolOf(this.#connection)?.flushPending?.();
  }

  readonly #sendScheduled = (): void => {
    this.#scheduled = false;
    this.send();
  };
}
