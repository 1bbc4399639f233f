import type { IncomingMessage, ServerResponse } from 'node:http';
import type { RequestHandler } from '../bus/handler.js';
import { Listener } from '../http/node/listener.js';
import { graceDeadline } from '../service/lifecycle.js';
import type { StopOptions } from '../service/service.js';
import { Broker } from './broker.js';
import { Callee } from './callee.js';
import { Caller } from './caller.js';
import { exposeQueue } from './expose.js';
import { forwardTo } from './forward.js';
import { createHandler } from './handler.js';
import { MessageCodec } from './messages.js';
import { resolvePostmanOptions, type PostmanOptions } from './options.js';
import { loadPeers } from './peers.js';
import { createSidecarSite } from './sidecar.js';

/** One instance of a Postman service, connected to RabbitMQ. */
export interface Postman extends AsyncDisposable {
  /** A handler for `bus.serve` that passes each request to this Postman service. */
  handlerFor(service: string): RequestHandler;
  /** A request listener for `node:http` that calls services at `/<service>/<path>`, as a sidecar does. */
  readonly listener: (request: IncomingMessage, response: ServerResponse) => void;
  /** Takes no more requests, gives those under way `graceMs` (default 10 000) to finish, and disconnects. */
  close(options?: StopOptions): Promise<void>;
}

/**
 * Joins the services that Postman sidecars connect over RabbitMQ. Only the first attempt to connect
 * fails, with `CLOSED` or `PERMISSION`. Needs the packages `amqplib` and `@bufbuild/protobuf`.
 *
 * @example
 * const postman = await createPostman({ url, service: 'orders', expose: { bus, queue: 'orders' } });
 * await bus.serve({ queue: 'billing', handler: postman.handlerFor('billing'), concurrency: 16 });
 */
export async function createPostman(options: PostmanOptions): Promise<Postman> {
  const settings = resolvePostmanOptions(options);
  const { forward, expose } = options;
  const { maxBodyBytes } = settings;
  const forwarder = forward === undefined ? undefined : forwardTo(forward, maxBodyBytes);
  const backend = expose === undefined ? forwarder : exposeQueue(expose, settings);
  const { amqp, wire } = await loadPeers();

  const codec = new MessageCodec(wire);
  const callee = backend && new Callee({ settings, codec, backend });
  const broker: Broker = new Broker(amqp, settings, async (session) => {
    await caller.attach(session);
    await callee?.attach(session);
  });
  const caller = new Caller(settings, codec, broker);
  const listener = new Listener(createSidecarSite(caller, settings));
  await broker.connect();

  const postman: Postman = {
    handlerFor: (service) => createHandler(caller, service, maxBodyBytes),
    listener: (request, response) => listener.accept(request, response),
    async close(stop) {
      const deadline = graceDeadline(stop);
      // In this order, because a backend may have to make calls to finish its work.
      await callee?.close(deadline);
      await listener.close({ graceMs: Math.max(deadline - performance.now(), 0) });
      await caller.close(deadline);
      await broker.close();
    },
    [Symbol.asyncDispose]: () => postman.close(),
  };
  return postman;
}
