import { encodeControl } from '../../codec/control.js';
import { BusError } from '../../errors.js';
import type { Message } from '../../transport/connection.js';
import { isNoResponders } from '../../transport/headers.js';
import type { Transport } from '../../transport/transport.js';
import type { Address, Inbox, Recipient } from './inbox.js';

const INTERVAL_MS = 250;
/** After 20 s without a word from its caller, a handler has stopped by itself. */
const FAREWELL_ROUNDS = 20_000 / INTERVAL_MS;

export interface Watcher {
  readonly id: string;
  fail(error: BusError): void;
}

interface Watched extends Recipient {
  readonly watchers: Set<Watcher>;
  /** The exchanges that were given up while the instance was away. */
  readonly givenUp: string[];
  roundsLeft: number;
  address: Address | undefined;
}

/**
 * Notices within a moment that the server has lost an instance, with one probe for all its exchanges.
 * That may be a death or only a reconnect, so it is for calls that lose nothing by going on elsewhere.
 */
export class InstanceWatch {
  readonly #transport: Transport;
  readonly #inbox: Inbox;
  /** By control subject. */
  readonly #instances = new Map<string, Watched>();
  #timer: NodeJS.Timeout | undefined;
  #count = 0;

  constructor(transport: Transport, inbox: Inbox) {
    this.#transport = transport;
    this.#inbox = inbox;
  }

  add(subject: string, watcher: Watcher): void {
    const watched: Watched = this.#instances.get(subject) ?? {
      watchers: new Set(),
      givenUp: [],
      roundsLeft: 0,
      address: undefined,
      receive: (message) => this.#hear(subject, watched, message),
      fail: () => (watched.address = undefined),
    };
    this.#instances.set(subject, watched);
    watched.watchers.add(watcher);
    this.#timer ??= setTimeout(this.#round, INTERVAL_MS).unref();
  }

  delete(subject: string, watcher: Watcher): void {
    this.#instances.get(subject)?.watchers.delete(watcher);
  }

  clear(): void {
    for (const subject of this.#instances.keys()) this.#forget(subject);
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  readonly #round = (): void => {
    for (const [subject, watched] of this.#instances) {
      if (watched.roundsLeft-- <= 0) watched.givenUp.length = 0;
      const [watcher] = watched.watchers;
      const id = watcher?.id ?? watched.givenUp[0];
      if (id === undefined) this.#forget(subject);
      else if (this.#transport.connected) this.#probe(subject, watched, id);
    }
    this.#timer = this.#instances.size > 0 ? setTimeout(this.#round, INTERVAL_MS).unref() : undefined;
  };

  #probe(subject: string, watched: Watched, id: string): void {
    try {
      watched.address = this.#inbox.renew(watched.address, `W${++this.#count}`, watched);
      this.#transport.publish(subject, encodeControl({ kind: 'probe', ids: [id] }), watched.address.subject);
    } catch {
      // A connection that is draining refuses a new inbox. Its close ends the calls.
    }
  }

  #hear(subject: string, watched: Watched, message: Message): void {
    if (!isNoResponders(message)) {
      for (const id of watched.givenUp.splice(0))
        this.#transport.notify(subject, encodeControl({ kind: 'cancel', consumed: 0, id }));
      return;
    }
    if (watched.watchers.size === 0) return;
    watched.roundsLeft = FAREWELL_ROUNDS;
    const loss = new BusError('PEER_LOST', 'the handler has died, or has lost its connection');
    for (const watcher of [...watched.watchers]) {
      watched.givenUp.push(watcher.id);
      watcher.fail(loss);
    }
  }

  #forget(subject: string): void {
    const address = this.#instances.get(subject)?.address;
    if (address) this.#inbox.delete(address);
    this.#instances.delete(subject);
  }
}
