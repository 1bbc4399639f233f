import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { connect, type NatsConnection } from 'nats';
import { startNatsServer, type NatsServer } from './nats-server.js';
import { startTcpProxy, type TcpProxy } from './tcp-proxy.js';

export interface ClusterNode {
  /** A client that connects through this needs `ignoreClusterUpdates`, or it learns the way round. */
  readonly proxy: TcpProxy;
  server: NatsServer;
  /** Starts a stopped node on the same ports and store, and waits until the running nodes reach it. */
  restart(): Promise<void>;
}

export interface Cluster {
  readonly nodes: readonly ClusterNode[];
  /** The running node that leads a stream, once one does. */
  leaderOf(stream: string): Promise<ClusterNode>;
  stop(): Promise<void>;
}

export interface ClusterOptions {
  jetstream?: boolean;
  /** More configuration for every node, or for each by its index. It must let in a client without a login. */
  config?: string | ((index: number) => string);
}

/** Starts three nodes on 127.0.0.1, and resolves once they are routed and JetStream has a leader. */
export async function startCluster({ jetstream, config = '' }: ClusterOptions = {}): Promise<Cluster> {
  const store = mkdtempSync(join(tmpdir(), 'ibus-nats-'));
  // JetStream wants even the first node to name its peers, so their ports are needed beforehand.
  const routePorts = await Promise.all([freePort(), freePort(), freePort()]);
  const routes = routePorts.map((port) => `"nats://127.0.0.1:${port}"`).join(', ');
  const nodes: ClusterNode[] = await Promise.all(
    routePorts.map(async (routePort, index) => {
      const text = `
        server_name: node${index}
        cluster { name: test, host: "127.0.0.1", port: ${routePort}, routes: [${routes}] }
        ${jetstream ? `jetstream { store_dir: ${JSON.stringify(join(store, String(index)))} }` : ''}
        ${typeof config === 'string' ? config : config(index)}`;
      const server = await startNatsServer({ config: text });
      const node: ClusterNode = {
        server,
        proxy: await startTcpProxy(server.port),
        async restart() {
          node.server = await startNatsServer({ config: text, port: server.port });
          await formed(nodes, false);
        },
      };
      return node;
    }),
  );
  await formed(nodes, jetstream);
  return {
    nodes,
    leaderOf: (stream) => leaderOf(nodes, stream),
    async stop() {
      await Promise.all(nodes.flatMap(({ proxy, server }) => [proxy.close(), server.stop()]));
      rmSync(store, { recursive: true, force: true });
    },
  };
}

export async function freePort(): Promise<number> {
  const listener = createServer().listen(0, '127.0.0.1');
  await once(listener, 'listening');
  const { port } = listener.address() as AddressInfo;
  await once(listener.close(), 'close');
  return port;
}

/** Waits until a request from any running node is answered on each of the others. */
async function formed(nodes: readonly ClusterNode[], jetstream: boolean | undefined): Promise<void> {
  const dialled = await Promise.allSettled(
    nodes.map(({ server }) => connect({ servers: server.url, reconnect: false, timeout: 5000 })),
  );
  const clients = dialled.flatMap((result) => (result.status === 'fulfilled' ? [result.value] : []));
  const subjects = clients.map((client, index) =>
    client.subscribe(`formed.${index}`, { callback: (_error, message) => message.respond() }).getSubject(),
  );
  if (jetstream) subjects.push('$JS.API.STREAM.NAMES');
  try {
    await Promise.all(clients.flatMap((client) => subjects.map((subject) => answered(client, subject))));
  } finally {
    await Promise.all(clients.map((client) => client.close()));
  }
}

async function leaderOf(nodes: readonly ClusterNode[], stream: string): Promise<ClusterNode> {
  const client = await connect({ servers: nodes.map(({ server }) => server.url) });
  try {
    const { streams } = await client.jetstreamManager({ checkAPI: false, timeout: 500 });
    for (const deadline = performance.now() + 60_000; performance.now() < deadline; await delay(25)) {
      const info = await streams.info(stream).catch(() => undefined);
      const leader = nodes.find((_node, index) => `node${index}` === info?.cluster?.leader);
      if (leader) return leader;
    }
    throw new Error(`no node leads stream ${stream}`);
  } finally {
    await client.close();
  }
}

async function answered(client: NatsConnection, subject: string): Promise<void> {
  for (const deadline = performance.now() + 60_000; performance.now() < deadline; await delay(25)) {
    const reply = await client.request(subject, '', { timeout: 250 }).catch(() => undefined);
    if (reply && !reply.string().includes('"error"')) return;
  }
  throw new Error(`the cluster did not form: nobody answers ${subject}`);
}
