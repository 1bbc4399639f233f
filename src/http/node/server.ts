import { once } from 'node:events';
import { createServer, type RequestListener, type ServerOptions } from 'node:http';
import type { AddressInfo } from 'node:net';
import { invalid, messageOf } from '../../errors.js';

export interface RunningServer {
  readonly url: string;
  /** Takes no more connections, waits for `drained`, and ends the connections that are left. */
  stop(drained?: Promise<void>): Promise<void>;
}

/** Longer than the 60 s for which common load balancers reuse an idle connection, so that they close first. */
const KEEP_ALIVE_MS = 75_000;

/** An HTTP server of its own for a listener of ours. Throws `INVALID_ARGUMENT` if it cannot listen. */
export async function startServer(
  listener: RequestListener,
  { host, port }: { host: string; port: number },
  options: Pick<ServerOptions, 'requestTimeout'> = {},
): Promise<RunningServer> {
  // Node takes an empty host for every interface.
  if (host === '') throw invalid('the host to listen on is empty; 0.0.0.0 stands for every interface');
  const server = createServer(
    { keepAliveTimeout: KEEP_ALIVE_MS, headersTimeout: KEEP_ALIVE_MS, ...options },
    listener,
  );
  // The listener asks for a body when it starts to read it.
  server.on('checkContinue', listener);
  await once(server.listen(port, host), 'listening').catch((error: unknown) => {
    throw invalid(`cannot listen on ${host} port ${port}: ${messageOf(error)}`, error);
  });
  const { address, family, port: boundPort } = server.address() as AddressInfo;
  return {
    url: `http://${family === 'IPv6' ? `[${address}]` : address}:${boundPort}`,
    async stop(drained) {
      server.close();
      await drained;
      server.closeAllConnections();
    },
  };
}
