import { TLSSocket } from 'node:tls';
import { connect, type ConnectionOptions, type NatsConnection } from 'nats';
import { ignore } from '../async/promises.js';
import { freshScope } from '../async/scope.js';
import { protocolOf, stopStatuses } from './client-internals.js';
import type { Connection } from './connection.js';
import { ServerWatch } from './server-watch.js';

export type DialOptions = ConnectionOptions & { servers: string[] };

/** The longest that a timer can wait. */
const NEVER_MS = 2 ** 31 - 1;

/** One `nats` client of our own, with a `ServerWatch` in place of its pings. */
export class NodeClient {
  readonly client: NatsConnection & Connection;
  /** Gets each status of the client. */
  onStatus: (status: { type: string }) => void = ignore;
  readonly #watch: ServerWatch;
  /** The client leaves a flush unsettled when it closes. */
  readonly #roundTrips = new Set<(answered: boolean) => void>();

  /** The socket and its timers outlive the caller, so they must not keep its async context. */
  static dial(options: DialOptions): Promise<NodeClient> {
    return freshScope().runInAsyncScope(
      async () => new NodeClient(await connect({ ...options, pingInterval: NEVER_MS }), options),
    );
  }

  private constructor(client: NatsConnection, { servers, pingInterval, maxPingOut }: DialOptions) {
    this.client = client;
    // With the client's own two minutes, a dead socket would look alive for six.
    this.#watch = new ServerWatch(client, pingInterval || 10_000, maxPingOut || 2);
    this.#restore(servers);
    void this.#follow();
  }

  /** Tries the configured servers, and then the nodes that this one has told of. */
  async dialAnother(options: DialOptions): Promise<NodeClient> {
    const once = { ...options, waitOnFirstConnect: false };
    try {
      return await NodeClient.dial(once);
    } catch (error) {
      const { servers: pool, transport } = protocolOf(this.client) ?? {};
      const known = pool?.getServers().map(({ src }) => src) ?? [];
      if (known.every((server) => options.servers.includes(server))) throw error;
      // Nodes are told of by address, and the client checks their certificates against the name it dialled.
      const servername = transport?.socket instanceof TLSSocket && pool?.tlsName;
      const tls = servername ? { servername, ...options.tls } : options.tls;
      return NodeClient.dial({ ...once, servers: known, tls });
    }
  }

  publish(...[subject, data, options]: Parameters<Connection['publish']>): void {
    this.client.publish(subject, data, options);
    this.#watch.sent(subject.length + data.length);
  }

  /** Resolves to false if the connection drops or closes first. */
  roundTrip(): Promise<boolean> {
    if (!protocolOf(this.client)?.connected) return Promise.resolve(false);
    return new Promise((resolve) => {
      const settle = (answered: boolean): void => {
        this.#roundTrips.delete(settle);
        resolve(answered);
      };
      this.#roundTrips.add(settle);
      this.client.flush().then(
        () => settle(true),
        () => settle(false),
      );
    });
  }

  /** From now on the client closes when it is dropped. */
  stopRedialling(): void {
    Object.assign(protocolOf(this.client)?.options ?? {}, { reconnect: false });
  }

  /** The client leaves a socket open if it is still waiting for the server's greeting. */
  async close(): Promise<void> {
    await this.client.close();
    protocolOf(this.client)?.transport?.socket?.destroy();
  }

  /** The client forgets for good each server that was away at its first dial. */
  #restore(servers: readonly string[]): void {
    const pool = protocolOf(this.client)?.servers;
    const known = pool?.getServers().map(({ src }) => src);
    for (const server of servers) if (!known?.includes(server)) pool?.addServer(server);
  }

  async #follow(): Promise<void> {
    const statuses = this.client.status();
    void this.client.closed().then(() => {
      stopStatuses(statuses);
      for (const settle of this.#roundTrips) settle(false);
    });
    let dialled = protocolOf(this.client)?.transport;
    for await (const status of statuses) {
      // A dial that timed out without a greeting leaves its socket open too.
      const { transport } = protocolOf(this.client) ?? {};
      if (transport !== dialled) dialled?.socket?.destroy();
      dialled = transport;
      this.onStatus(status);
    }
  }
}
