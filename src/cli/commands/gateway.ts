import { lastValueFrom } from 'rxjs';
import type { Bus } from '../../bus/bus.js';
import { BusError, invalid } from '../../errors.js';
import { createGateway } from '../../http/gateway.js';
import { resolveGatewayOptions, type GatewayOptions } from '../../http/options.js';
import { startServer } from '../../http/server.js';
import { defineCommand } from '../command.js';
import { CONNECTION_FLAGS, withBus } from '../connection.js';
import { parseDuration, parseInteger } from '../flags.js';
import { QUEUE_FLAGS, queueSettings } from '../queue-flags.js';
import { whenAborted } from '../signals.js';

/** For the commands that serve HTTP. */
export const SERVER_FLAGS = {
  host: { type: 'string', value: 'address', help: 'the address to listen on; default 127.0.0.1' },
  grace: { type: 'string', value: 'time', help: 'how long requests get to finish at a stop; default 10s' },
} as const;

export const gateway = defineCommand({
  name: 'gateway',
  summary: 'Serve queues over HTTP, at /api/<queue>/<wsid>/<resource>',
  operands: [],
  flags: {
    ...QUEUE_FLAGS,
    listen: { type: 'string', value: 'port', help: 'default 8080; 0 takes a free one' },
    ...SERVER_FLAGS,
    prefix: { type: 'string', value: 'path', help: 'where the routes stand, in place of /api' },
    cors: {
      type: 'string',
      multiple: true,
      value: 'origin',
      help: 'let pages from this origin read answers',
    },
    timeout: { type: 'string', value: 'time', help: 'limit on a whole answer; default none' },
    'idle-timeout': { type: 'string', value: 'time', help: 'limit on each wait for a handler; default 30s' },
    'stall-timeout': { type: 'string', value: 'time', help: 'limit on each wait for a client; default 60s' },
    ...CONNECTION_FLAGS,
  },
  examples: [
    'ibus gateway --queue orders=100',
    'ibus gateway --queue orders=100 --host 0.0.0.0 --listen 80 --cors https://shop.example',
  ],
  async run(invocation) {
    const { flags, out, signal } = invocation;
    if (!flags.queue) throw invalid('name a queue to serve, such as --queue orders=100');
    const port = parseInteger(flags.listen ?? '8080', '--listen', 0, 65535);
    const graceMs = optionalDuration(flags.grace, '--grace');
    const options: GatewayOptions = {
      prefix: flags.prefix,
      cors: flags.cors && { origins: flags.cors },
      timeout: optionalDuration(flags.timeout, '--timeout'),
      idleTimeout: optionalDuration(flags['idle-timeout'], '--idle-timeout'),
      stallTimeout: optionalDuration(flags['stall-timeout'], '--stall-timeout'),
    };
    // Finds a bad flag before anything is dialled.
    const { prefix } = resolveGatewayOptions(options);

    await withBus(invocation, queueSettings(flags), async (bus) => {
      const listener = createGateway(bus, options);
      const server = await startServer(listener, {
        host: flags.host ?? '127.0.0.1',
        port,
      });
      await out.lines([`listening on ${server.url}${prefix}`]);
      await untilStopped(signal, bus).finally(() => server.stop(listener.close({ graceMs })));
    });
  },
});

export function optionalDuration(text: string | undefined, flag: string): number | undefined {
  return text === undefined ? undefined : parseDuration(text, flag);
}

/** Rejects if the bus closes first: a server that stayed up then could only refuse. */
export async function untilStopped(signal: AbortSignal, bus: Bus | undefined): Promise<void> {
  await Promise.race([whenAborted(signal), ...(bus ? [lastValueFrom(bus.status)] : [])]);
  if (!signal.aborted) throw new BusError('CLOSED', 'the connection to NATS has closed for good');
}
