import { nextTurn } from '../async/turns.js';
import { checkInteger } from '../errors.js';
import { DEFAULT_MAX_PAYLOAD, type Connection, type Message, type MessageHeaders } from './connection.js';
import { headersSize } from './headers.js';
import { subjectMatches } from './subjects.js';

/** A connection with a broker of its own inside the process. */
export interface MemoryConnection extends Connection {
  /** Ends it as a lost server would: every bus on it fails its calls with `CLOSED`. */
  close(): Promise<void>;
}

interface Subscriber {
  readonly subject: string;
  readonly queue: string | undefined;
  readonly callback: (error: Error | null, message: Message) => void;
  listening: boolean;
}

const NO_RESPONDERS: MessageHeaders = { code: 503, get: () => '' };

/**
 * Runs the real protocol without a server: wildcards, queue groups, "no responders" and
 * `max_payload` behave as in NATS. Buses that are given the same connection reach each other.
 *
 * @example
 * const bus = await createBus({ connection: createMemoryConnection(), queues: { orders: 4 } });
 */
export function createMemoryConnection(options: { maxPayload?: number | undefined } = {}): MemoryConnection {
  const maxPayload = checkInteger(options.maxPayload ?? DEFAULT_MAX_PAYLOAD, 'maxPayload', 1);
  const subscribers = new Set<Subscriber>();
  let deliveries: (() => void)[] = [];
  let open = true;
  let markClosed: () => void;
  const closed = new Promise<void>((resolve) => (markClosed = resolve));

  /** Like a socket, delivers in order and never in the publisher's own turn of the event loop. */
  function later(delivery: () => void): void {
    if (deliveries.push(delivery) > 1) return;
    nextTurn(() => {
      const due = deliveries;
      deliveries = [];
      for (const deliver of due) deliver();
    });
  }

  function route(message: Message): boolean {
    const groups = new Set<string>();
    const chosen = [...subscribers].filter(({ subject, queue }) => {
      if (!subjectMatches(subject, message.subject) || (queue && groups.has(queue))) return false;
      if (queue) groups.add(queue);
      return true;
    });
    for (const subscriber of chosen) {
      // Going to the back of the line makes the members of a group take turns.
      if (subscriber.queue && subscribers.delete(subscriber)) subscribers.add(subscriber);
      const copy = { ...message, data: new Uint8Array(message.data) };
      later(() => open && subscriber.listening && subscriber.callback(null, copy));
    }
    return chosen.length > 0;
  }

  function checkOpen(): void {
    if (!open) throw new Error('the in-memory connection was closed');
  }

  const flush = (): Promise<void> => new Promise(later);

  return {
    info: { max_payload: maxPayload },
    publish(subject, data, { reply = '', headers } = {}) {
      checkOpen();
      if (data.length + headersSize(headers) > maxPayload) throw new Error('max_payload exceeded');
      if (route({ subject, reply, data, headers }) || reply === '') return;
      route({ subject: reply, reply: '', data: new Uint8Array(0), headers: NO_RESPONDERS });
    },
    subscribe(subject, { queue, callback }) {
      checkOpen();
      const subscriber: Subscriber = { subject, queue, callback, listening: true };
      subscribers.add(subscriber);
      return {
        unsubscribe() {
          subscribers.delete(subscriber);
          subscriber.listening = false;
        },
        drain() {
          subscribers.delete(subscriber);
          return flush();
        },
      };
    },
    flush,
    // It never disconnects, so there is nothing to report.
    status: () => ({
      [Symbol.asyncIterator]: () => ({ next: () => Promise.resolve({ done: true, value: undefined }) }),
    }),
    closed: () => closed,
    close() {
      open = false;
      markClosed();
      return closed;
    },
  };
}
