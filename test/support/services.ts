import { internalsOf } from '../../src/bus/internals.js';
import { openBus, openClient } from './harness.js';
import { aborted, event } from './streams.js';

export const echo = (message) => message.respond(message.data);

/** A service called `calc` on a bus of its own, and a plain client. */
export async function openService(server, config = {}) {
  const bus = await openBus({ servers: server.url });
  const service = await bus.addService({ name: 'calc', version: '1.2.3', ...config });
  return { bus, service, nc: await openClient(server) };
}

/** What the discovery client of `nats` reads, once `count` instances have answered. */
export async function discovered(nc, verb, count, ...address) {
  const client = nc.services.client({ strategy: 'count', maxMessages: count, maxWait: 20_000 });
  const replies = [];
  for await (const reply of await client[verb](...address)) replies.push(reply);
  return replies;
}

/** Every reply that prompt handlers on `bus` give to one request. */
export async function repliesTo(nc, bus, subject) {
  const { transport } = internalsOf(bus).context;
  const replies = [];
  const reply = transport.newInbox();
  nc.subscribe(reply, { callback: (_error, message) => replies.push(message) });
  nc.publish(subject, '', { reply });
  // The request reaches the server, then the bus; the replies reach the server, then us.
  for (const connection of [nc, transport, transport, nc]) await connection.flush();
  return replies;
}

/** Resolves once the calls sent so far have reached the service: a ping follows them all the way. */
export async function arrived({ caller }) {
  await caller.requestJson('$SRV.PING');
}

/** A handler that never ends by itself. For resource `stream`, it first sends the element 1. */
export function hanging() {
  const started = event();
  const left = event();
  const handler = async (ctx, sender, { resource }) => {
    if (resource === 'stream') {
      const out = sender.sendParallelResponse2();
      out.startArraySection('rows');
      await out.sendElement('', 1);
    }
    started.resolve();
    left.resolve(await aborted(ctx.signal));
  };
  return { handler, started, left };
}
