import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';

/** Stands between clients and a server on 127.0.0.1, so that their connections can be broken. */
export interface TcpProxy {
  readonly url: string;
  /** Drops the open connections, with whatever they had in flight. New ones are accepted. */
  cut(): void;
  /** Stops reading from the server, as a client that cannot keep up would. */
  stall(): void;
  /** Lets a stalled connection flow again. */
  resume(): void;
  close(): Promise<void>;
}

/** @param port Of the server, or a function that picks it for each connection. */
export async function startTcpProxy(port: number | (() => number)): Promise<TcpProxy> {
  const links = new Map<Socket, Socket>();
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({
      host: '127.0.0.1',
      port: typeof port === 'number' ? port : port(),
      noDelay: true,
    });
    links.set(upstream, client);
    for (const socket of [client, upstream]) {
      socket.on('error', () => socket.destroy());
      socket.on('close', () => {
        client.destroy();
        upstream.destroy();
        links.delete(upstream);
      });
    }
    client.pipe(upstream).pipe(client);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const cut = (): void => links.forEach((client) => client.destroy());
  return {
    url: `nats://127.0.0.1:${(server.address() as AddressInfo).port}`,
    cut,
    stall: () => links.forEach((client, upstream) => upstream.unpipe(client).pause()),
    resume: () => links.forEach((client, upstream) => upstream.pipe(client)),
    async close() {
      cut();
      await new Promise((resolve) => server.close(resolve));
    },
  };
}
