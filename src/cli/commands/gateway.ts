import { invalid } from '../../errors.js';
import { createGateway } from '../../http/gateway.js';
import { resolveGatewayOptions, type GatewayOptions } from '../../http/options.js';
import { startServer } from '../../http/server.js';
import { defineCommand } from '../command.js';
import { CONNECTION_FLAGS, withBus } from '../connection.js';
import { optionalTimeout } from '../flags.js';
import { QUEUE_FLAGS, queueSettings } from '../queue-flags.js';
import { SERVER_FLAGS, serverSettings, untilStopped } from '../serving.js';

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
    const { address, graceMs } = serverSettings(flags, flags.listen ?? '8080');
    const options: GatewayOptions = {
      prefix: flags.prefix,
      cors: flags.cors && { origins: flags.cors },
      timeout: optionalTimeout(flags.timeout, '--timeout'),
      idleTimeout: optionalTimeout(flags['idle-timeout'], '--idle-timeout'),
      stallTimeout: optionalTimeout(flags['stall-timeout'], '--stall-timeout'),
    };
    // Finds a bad flag before anything is dialled.
    const { prefix } = resolveGatewayOptions(options);

    await withBus(invocation, queueSettings(flags), async (bus) => {
      const listener = createGateway(bus, options);
      const server = await startServer(listener, address);
      await out.lines([`listening on ${server.url}${prefix}`]);
      await untilStopped(signal, bus).finally(() => server.stop(listener.close({ graceMs })));
    });
  },
});
