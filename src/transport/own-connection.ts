import { EventEmitter, on } from 'node:events';
import { waitUntil } from '../async/alarm.js';
import { ChurnMap } from '../async/churn-map.js';
import { deferred, ignore, READY, type Deferred } from '../async/promises.js';
import { nextTurn } from '../async/turns.js';
import { deniedSubject } from './client-errors.js';
import { isDown, protocolOf } from './client-internals.js';
import type { Connection } from './connection.js';
import { MovableSubscription, type MovableOptions } from './movable-subscription.js';
import { NodeClient, type DialOptions } from './node-client.js';
import { OldNode, type Publication } from './old-node.js';

type Status = { type: string };

/** What a message or a subscription is given to reach every node. The cluster confirms neither. */
const SETTLE_MS = 100;

/**
 * A connection that the bus made, and has to close. When its node gives lame-duck notice, it connects to
 * another before it lets go, so that nothing is lost, repeated or overtaken, and reports only `'moved'`.
 */
export class OwnConnection implements Connection {
  readonly options: DialOptions;
  /** The data of all messages published so far. */
  sentBytes = 0;
  readonly #subscriptions = new ChurnMap<MovableSubscription, MovableSubscription>();
  readonly #statuses = new EventEmitter();
  readonly #closing = deferred();
  #node: NodeClient;
  #oldNode: OldNode | undefined;
  #closeCause: void | Error = undefined;
  #mustMove = false;
  #looking = false;
  #moving = READY;
  #held: { publications: Publication[]; released: Deferred } | undefined;

  constructor(node: NodeClient, options: DialOptions) {
    this.options = options;
    this.#node = node;
    this.#adopt(node);
  }

  get info(): Connection['info'] {
    return this.#node.client.info;
  }

  /** As on a client, for `protocolOf`. */
  get protocol(): object | undefined {
    return protocolOf(this.#node.client);
  }

  publish(...publication: Publication): void {
    this.sentBytes += publication[1].length;
    if (this.#held) this.#held.publications.push(publication);
    else if (this.#oldNode) this.#oldNode.publish(publication);
    else this.#node.publish(...publication);
  }

  subscribe(subject: string, options: MovableOptions): ReturnType<Connection['subscribe']> {
    const subscription = new MovableSubscription(this.#node.client, subject, options);
    this.#subscriptions.set(subscription, subscription);
    return {
      unsubscribe: () => {
        this.#subscriptions.delete(subscription);
        subscription.unsubscribe();
      },
      drain: () => {
        this.#subscriptions.delete(subscription);
        return this.#moving === READY ? subscription.drain() : this.#moving.then(() => subscription.drain());
      },
    };
  }

  flush(): Promise<void> {
    return this.#held ? this.#held.released.promise.then(() => this.flush()) : this.#node.client.flush();
  }

  status(): AsyncIterable<Status> & { stop(): void } {
    const events = on(this.#statuses, 'status') as AsyncIterableIterator<[Status]>;
    return {
      async *[Symbol.asyncIterator]() {
        for await (const [status] of events) yield status;
      },
      stop: () => void events.return?.(),
    };
  }

  closed(): Promise<void | Error> {
    return this.#closing.promise.then(() => this.#closeCause);
  }

  async close(): Promise<void> {
    this.#mustMove = false;
    await Promise.all([this.#node.close(), this.#oldNode?.node.close()]);
  }

  #adopt(node: NodeClient): void {
    node.onStatus = (status) => this.#heard(node, status);
    void node.client.closed().then((cause) => {
      if (node === this.#oldNode?.node) this.#oldNode = undefined;
      if (node !== this.#node) return;
      this.#closeCause = cause;
      this.#closing.resolve();
      return this.close();
    });
  }

  #heard(node: NodeClient, status: Status): void {
    const denied = deniedSubject(status, 'publish');
    if (node !== this.#node) {
      if (denied !== undefined) this.#emit(status);
    } else if (denied !== undefined && this.#oldNode) {
      this.#oldNode.takeOver(denied);
    } else if (status.type === 'error') {
      // What the new node refuses can be traced only once the old one has stopped delivering.
      void this.#moving.then(() => this.#emit(status));
    } else if (status.type === 'ldm') {
      this.#mustMove = this.options.reconnect !== false;
      if (!this.#looking) void this.#lookForNode();
    } else {
      if (status.type === 'disconnect') this.#mustMove = false;
      this.#emit(status);
    }
  }

  #emit(status: Status): void {
    this.#statuses.emit('status', status);
  }

  /** With nowhere to go we stay until the node drops us, and then redial as after any loss. */
  async #lookForNode(): Promise<void> {
    this.#looking = true;
    while (this.#mustMove) {
      const next = await this.#node.dialAnother(this.options).catch(ignore);
      if (!next) await waitUntil(performance.now() + 1000, this.#closing.promise);
      else if (!this.#mustMove || isDown(next.client)) await next.close();
      else await (this.#moving = this.#moveTo(next));
      this.#moving = READY;
    }
    this.#looking = false;
  }

  async #moveTo(next: NodeClient): Promise<void> {
    const old = this.#node;
    old.stopRedialling();
    void this.#oldNode?.node.close();
    this.#oldNode = new OldNode(old, next);
    this.#node = next;
    this.#mustMove = false;
    this.#adopt(next);

    const subscriptions = this.#subscriptions.list();
    // What we publish through the new node must not overtake what is still on its way from the old one,
    // nor an answer to a request from the old one overtake the news of its caller's subscription.
    const held = { publications: [] as Publication[], released: deferred() };
    this.#held = held;
    const release = (): void => {
      this.#held = undefined;
      for (const publication of held.publications.splice(0)) this.publish(...publication);
      held.released.resolve();
    };
    const roundTrips = async (): Promise<void> => {
      const answered = await Promise.all([old.roundTrip(), next.roundTrip()]);
      if (answered.includes(false)) throw new Error('a node was lost during the move');
    };
    const step = async (act: (subscription: MovableSubscription) => void): Promise<void> => {
      subscriptions.forEach(act);
      await roundTrips();
      await waitUntil(performance.now() + SETTLE_MS, this.#closing.promise);
      await roundTrips();
    };

    try {
      await step((subscription) => subscription.join(next.client));
      await step((subscription) => subscription.joined());
      await step((subscription) => subscription.prepareToLeave());
      await step((subscription) => subscription.leave());
      release();
      for (const subscription of subscriptions) subscription.arrive(true);
    } catch {
      // Something may have been lost, which is what a disconnect stands for.
      this.#emit({ type: 'disconnect' });
      await new Promise<void>(nextTurn);
      held.publications.length = 0;
      release();
      for (const subscription of subscriptions) subscription.arrive(false);
      if (!isDown(next.client)) this.#emit({ type: 'reconnect' });
    }
    this.#emit({ type: 'moved' });
  }
}
