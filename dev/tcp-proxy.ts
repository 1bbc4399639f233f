import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { Transform } from 'node:stream';
import { setTimeout as delay } from 'node:timers/promises';

/** Bytes a second, for each connection. An absent direction has no limit. */
export interface Rates {
  toServer?: number;
  toClient?: number;
}

/** Stands between clients and a server on 127.0.0.1, so that their connections can be broken. */
export interface TcpProxy {
  readonly url: string;
  /** Drops the open connections, with whatever they had in flight. New ones are accepted. */
  cut(): void;
  /** Stops reading from the server, as a client that cannot keep up would. */
  stall(): void;
  /** Lets a stalled connection flow again. */
  resume(): void;
  /** Slows the open connections and later ones. `{}` lifts the limits. */
  throttle(rates: Rates): void;
  close(): Promise<void>;
}

const SLICES_A_SECOND = 50;

/** Passes bytes on in small slices, no faster than `rate()` a second. */
function limiter(rate: () => number | undefined): Transform {
  let freeAt = 0;
  const pass = async (chunk: Buffer): Promise<void> => {
    for (let rest = chunk; rest.length > 0 && !stream.destroyed;) {
      const limit = rate() ?? Infinity;
      const slice = rest.subarray(0, Math.ceil(limit / SLICES_A_SECOND));
      rest = rest.subarray(slice.length);
      // A timer that rang late is made up for, by one slice at most.
      freeAt = Math.max(freeAt, performance.now() - 1000 / SLICES_A_SECOND) + (slice.length / limit) * 1000;
      if (limit < Infinity && freeAt > performance.now()) await delay(freeAt - performance.now());
      stream.push(slice);
    }
  };
  const stream = new Transform({
    transform: (chunk: Buffer, _encoding, done) =>
      rate() === undefined ? done(null, chunk) : void pass(chunk).then(() => done()),
  });
  return stream;
}

/** @param port Of the server, or a function that picks it for each connection. */
export async function startTcpProxy(port: number | (() => number)): Promise<TcpProxy> {
  const links = new Map<Socket, { client: Socket; down: Transform }>();
  let rates: Rates = {};
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({
      host: '127.0.0.1',
      port: typeof port === 'number' ? port : port(),
      noDelay: true,
    });
    const [up, down] = [limiter(() => rates.toServer), limiter(() => rates.toClient)];
    links.set(upstream, { client, down });
    for (const socket of [client, upstream]) {
      socket.on('error', () => socket.destroy());
      socket.on('close', () => {
        for (const stream of [client, upstream, up, down]) stream.destroy();
        links.delete(upstream);
      });
    }
    client.pipe(up).pipe(upstream).pipe(down).pipe(client);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const cut = (): void => links.forEach(({ client }) => client.destroy());
  return {
    url: `nats://127.0.0.1:${(server.address() as AddressInfo).port}`,
    cut,
    stall: () => links.forEach(({ down }, upstream) => upstream.unpipe(down).pause()),
    resume: () => links.forEach(({ down }, upstream) => upstream.pipe(down)),
    throttle: (limits) => void (rates = limits),
    async close() {
      cut();
      await new Promise((resolve) => server.close(resolve));
    },
  };
}
