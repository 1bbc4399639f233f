import type { Bus } from '../../bus/bus.js';
import { invalid, messageOf, show, StatusError } from '../../errors.js';
import { startServer } from '../../http/node/server.js';
import { wsidFromHeader } from '../../postman/expose.js';
import { describeOrigin, resolvePostmanOptions, type PostmanOptions } from '../../postman/options.js';
import { createPostman } from '../../postman/postman.js';
import { defineCommand, type Invocation } from '../command.js';
import { CONNECTION_FLAGS, withBusOn, withConnection } from '../connection.js';
import { discoverQueue, DISCOVERY_FLAGS, discoverySettings } from '../discovery.js';
import { optionalTimeout, parseInteger } from '../flags.js';
import { EXCHANGE_FLAGS, queueSettings } from '../queue-flags.js';
import { SERVER_FLAGS, serverSettings, untilStopped } from '../serving.js';
import { unlessAborted } from '../signals.js';

const FLAGS = {
  amqp: { type: 'string', value: 'url', env: 'AMQP_URL', help: 'the RabbitMQ broker' },
  service: { type: 'string', value: 'name', help: 'the Postman service that this is an instance of' },
  forward: { type: 'string', value: 'url', help: 'pass its requests to this HTTP backend' },
  queue: {
    type: 'string',
    value: 'name[=count]',
    help: 'or to this bus queue; default count: ask discovery',
  },
  listen: { type: 'string', value: 'port', help: 'for calls to /<service>/<path>; default 8130' },
  ...SERVER_FLAGS,
  timeout: { type: 'string', value: 'time', help: 'limit on each call, made or served; default 15s' },
  prefetch: { type: 'string', value: 'count', help: 'requests served at once; default 32' },
  'max-body': { type: 'string', value: 'bytes', help: 'the largest body; default 8388608' },
  ...EXCHANGE_FLAGS,
  ...DISCOVERY_FLAGS,
  ...CONNECTION_FLAGS,
} as const;

type Bridging = Invocation<typeof FLAGS>;
type Serve = (backend: Pick<PostmanOptions, 'forward' | 'expose'>) => Promise<void>;

export const postman = defineCommand({
  name: 'postman',
  summary: 'Run a Postman sidecar, for an HTTP backend or a bus queue',
  operands: [],
  flags: FLAGS,
  examples: [
    'ibus postman --amqp amqp://127.0.0.1 --service billing --forward http://127.0.0.1:3000',
    'ibus postman --amqp amqp://127.0.0.1 --service orders --queue orders=100 --listen 8131',
  ],
  async run(invocation) {
    const { flags, out, signal } = invocation;
    const { forward, queue } = flags;
    const options = readOptions(invocation);
    if ((forward === undefined) === (queue === undefined)) throw invalid('give either --forward or --queue');
    if (queue?.includes(','))
      throw invalid(`--queue takes one queue, not ${show(queue)}: run a sidecar for each`);
    const { address, graceMs } = serverSettings(flags, flags.listen ?? '8130');
    discoverySettings(flags);

    const serve: Serve = async (backend) => {
      const bridge = await unlessAborted(signal, createPostman({ ...options, ...backend }));
      let server;
      try {
        server = await startServer(bridge.listener, address);
        await out.lines([`serving ${options.service}; listening on ${server.url}`]);
        await untilStopped(signal, backend.expose?.bus);
      } finally {
        // The port stays open meanwhile: the backend may need it to finish its requests.
        await bridge.close({ graceMs });
        await server?.stop();
      }
    };
    await (queue === undefined ? serve({ forward }) : serveQueue(invocation, queue, serve));
  },
});

function readOptions({ flags, out }: Bridging): PostmanOptions {
  const { amqp: url, service, prefetch, 'max-body': maxBody } = flags;
  if (url === undefined || service === undefined) throw invalid('give --amqp <url> and --service <name>');
  const options: PostmanOptions = {
    url,
    service,
    timeout: optionalTimeout(flags.timeout, '--timeout'),
    prefetch: prefetch === undefined ? undefined : parseInteger(prefetch, '--prefetch', 1, 0xffff),
    maxBodyBytes: maxBody === undefined ? undefined : parseInteger(maxBody, '--max-body', 1),
    onError: (error, origin) => out.warn(origin ? `${messageOf(error)} (${describeOrigin(origin)})` : error),
  };
  // Finds a bad flag before anything is dialled.
  resolvePostmanOptions(options);
  return options;
}

/** Without a count from the flag or from discovery, only workspace 0 has a known partition. */
async function serveQueue(invocation: Bridging, entry: string, serve: Serve): Promise<void> {
  const { flags, out } = invocation;
  const counted = entry.includes('=');
  const given = queueSettings({ ...flags, queue: [counted ? entry : `${entry}=1`] });
  const [queue = entry] = Object.keys(given.queues);
  const unknown = `the partition count of queue ${show(queue)} is unknown`;
  const onlyZero: typeof wsidFromHeader = (request) => {
    if (wsidFromHeader(request) === 0n) return 0n;
    throw new StatusError(503, unknown);
  };

  await withConnection(invocation, async (connection) => {
    const discover = (bus: Bus): ReturnType<typeof discoverQueue> => discoverQueue(bus, invocation, queue);
    const found = counted ? undefined : await withBusOn(connection, invocation, { queues: {} }, discover);
    const wsid = counted || found ? wsidFromHeader : onlyZero;
    if (wsid === onlyZero) out.warn(`${unknown}, so only WSID 0 is served; pass --queue ${queue}=<count>`);
    const discovered = found && {
      queues: { [queue]: found.count },
      wire: flags.wire ? given.wire : found.wire,
    };
    await withBusOn(connection, invocation, { ...given, ...discovered }, (bus) =>
      serve({ expose: { bus, queue, wsid } }),
    );
  });
}
