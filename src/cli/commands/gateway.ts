import { invalid, show } from '../../errors.js';
import { createGateway } from '../../http/node/gateway.js';
import { resolveGatewayOptions, type GatewayOptions } from '../../http/options.js';
import { startServer } from '../../http/node/server.js';
import { defineCommand } from '../command.js';
import { CONNECTION_FLAGS, withBus } from '../connection.js';
import { loadContracts } from '../contract-modules.js';
import { optionalTimeout } from '../flags.js';
import { QUEUE_FLAGS, queueSettings } from '../queue-flags.js';
import { SERVER_FLAGS, serverSettings, untilStopped } from '../serving.js';

const UNIT_BYTES = { '': 1, B: 1, kB: 1e3, MB: 1e6, GB: 1e9, KiB: 2 ** 10, MiB: 2 ** 20, GiB: 2 ** 30 };

export const gateway = defineCommand({
  name: 'gateway',
  summary: 'Serve queues over HTTP, at /api/<queue>/<wsid>/<resource>',
  operands: [],
  flags: {
    ...QUEUE_FLAGS,
    contract: {
      type: 'string',
      multiple: true,
      list: true,
      value: 'file',
      help: 'a module whose contracts to serve',
    },
    openapi: { type: 'boolean', help: 'describe the contracts at /api/openapi.json' },
    listen: { type: 'string', value: 'port', help: 'default 8080; 0 takes a free one' },
    ...SERVER_FLAGS,
    prefix: { type: 'string', value: 'path', help: 'where the routes stand, in place of /api' },
    cors: {
      type: 'string',
      multiple: true,
      list: true,
      value: 'origin',
      help: 'let pages from this origin read answers',
    },
    'no-cross-site': { type: 'boolean', help: 'refuse pages from other origins than those' },
    timeout: { type: 'string', value: 'time', help: 'limit on a whole answer; default none' },
    'idle-timeout': { type: 'string', value: 'time', help: 'limit on each wait for a handler; default 30s' },
    'stall-timeout': { type: 'string', value: 'time', help: 'limit on each wait for a client; default 60s' },
    'max-body': { type: 'string', value: 'size', help: 'limit on a body; default what fits one message' },
    'max-upload': { type: 'string', value: 'size', help: 'limit on an upload; same default' },
    upload: {
      type: 'string',
      multiple: true,
      list: true,
      value: 'path',
      help: 'stream bodies to this queue, or queue/resource',
    },
    ...CONNECTION_FLAGS,
  },
  examples: [
    'ibus gateway --queue orders=100',
    'ibus gateway --contract ./orders.js --openapi --max-upload 1GB',
    'ibus gateway --queue orders=100 --host 0.0.0.0 --listen 80 --cors https://shop.example',
  ],
  async run(invocation) {
    const { flags, out, signal } = invocation;
    if (!flags.queue && !flags.contract)
      throw invalid('name a queue to serve, such as --queue orders=100, or a --contract');
    const contracts = await loadContracts(flags.contract ?? []);
    const { address, graceMs } = serverSettings(flags, flags.listen ?? '8080');
    const options: GatewayOptions = {
      prefix: flags.prefix,
      contracts,
      openapi: flags.openapi,
      cors: flags.cors && { origins: flags.cors },
      crossSite: !flags['no-cross-site'],
      timeout: optionalTimeout(flags.timeout, '--timeout'),
      idleTimeout: optionalTimeout(flags['idle-timeout'], '--idle-timeout'),
      stallTimeout: optionalTimeout(flags['stall-timeout'], '--stall-timeout'),
      maxBodyBytes: optionalSize(flags['max-body'], '--max-body'),
      maxUploadBytes: optionalSize(flags['max-upload'], '--max-upload'),
      uploads: flags.upload,
    };
    // Finds a bad flag before anything is dialled.
    const { prefix } = resolveGatewayOptions(options, 'the gateway');
    const settings = queueSettings(flags);
    const queues = {
      ...Object.fromEntries(contracts.map((each) => [each.queue, each.partitions])),
      ...settings.queues,
    };

    await withBus(invocation, { ...settings, queues }, async (bus) => {
      const listener = createGateway(bus, options);
      // Node gives a request five minutes to arrive, which a large upload may rightly exceed.
      const server = await startServer(
        listener,
        address,
        options.maxUploadBytes ? { requestTimeout: 0 } : {},
      );
      await out.lines([`listening on ${server.url}${prefix}`]);
      await untilStopped(signal, bus).finally(() => server.stop(listener.close({ graceMs })));
    });
  },
});

function optionalSize(text: string | undefined, what: string): number | undefined {
  if (text === undefined) return undefined;
  if (text === 'none') return Infinity;
  const [, amount, unit] = /^(\d+(?:\.\d+)?)([A-Za-z]*)$/.exec(text) ?? [];
  const [, bytes] =
    Object.entries(UNIT_BYTES).find(([name]) => name.toLowerCase() === unit?.toLowerCase()) ?? [];
  if (bytes === undefined)
    throw invalid(`${what} must be a size such as 500kB, 10MB or 2GiB, not ${show(text)}`);
  return Math.floor(Number(amount) * bytes);
}
