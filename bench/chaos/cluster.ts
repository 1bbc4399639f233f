import { startNatsServer, type NatsServer } from '../../dev/nats-server.js';
import { startTcpProxy, type TcpProxy } from '../../dev/tcp-proxy.js';

export interface ClusterNode {
  /** Clients connect through this. */
  readonly proxy: TcpProxy;
  server: NatsServer;
  /** Starts it again, on the same ports. */
  restart(): Promise<void>;
}

function config(port: number | undefined, peers: readonly NatsServer[]): string {
  const routes = peers.map(({ clusterPort }) => `"nats://127.0.0.1:${clusterPort}"`).join(', ');
  return `cluster { name: chaos, host: "127.0.0.1", port: ${port ?? -1}, routes: [${routes}] }`;
}

/** Three routed nodes on 127.0.0.1. */
export async function startCluster(): Promise<ClusterNode[]> {
  const nodes: ClusterNode[] = [];
  const others = (node?: ClusterNode): NatsServer[] =>
    nodes.filter((each) => each !== node).map(({ server }) => server);
  while (nodes.length < 3) {
    const server = await startNatsServer({ config: config(undefined, others()) });
    const node: ClusterNode = {
      server,
      proxy: await startTcpProxy(server.port),
      async restart() {
        node.server = await startNatsServer({
          port: server.port,
          config: config(server.clusterPort, others(node)),
        });
      },
    };
    nodes.push(node);
  }
  return nodes;
}
