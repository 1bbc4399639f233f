import { randomUUID } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import * as wire from '@bufbuild/protobuf/wire';
import { connect } from 'amqplib';
import { afterAll, beforeAll, onTestFinished, vi } from 'vitest';
import { findRabbitMq, startRabbitMq } from '../../dev/rabbitmq.js';
import { createPostman } from '../../src/postman/index.js';
import { MessageCodec } from '../../src/postman/messages.js';
import { listen, send } from './http.js';
import { canTestWith } from './installed.js';
import { event } from './streams.js';

export const codec = new MessageCodec(wire);

export const hasRabbitMq = () =>
  canTestWith('RabbitMQ', findRabbitMq(), 'install rabbitmq-server or set RABBITMQ_SERVER_BIN');

/** A broker for all the tests of a `describe` block. Its fields are set once they run. */
export function sharedBroker(options?) {
  const broker = {} as Awaited<ReturnType<typeof startRabbitMq>>;
  beforeAll(async () => void Object.assign(broker, await startRabbitMq(options)));
  afterAll(() => broker.stop?.());
  return broker;
}

export const uniqueName = () => `s-${randomUUID()}`;

/** A bridge for the current test. `send` goes to its HTTP side; `errors` collects what went to `onError`. */
export async function openPostman(broker, options = {}) {
  const [errors, origins] = [[], []];
  const settings = {
    url: broker.url,
    service: uniqueName(),
    onError: (error, origin) => void (errors.push(error), origins.push(origin)),
    ...options,
  };
  const postman = await createPostman(settings);
  onTestFinished(() => postman.close({ graceMs: 0 }));
  const { url } = await listen(postman.listener);
  const { service } = settings;
  return {
    ...postman,
    errors,
    origins,
    service,
    queue: `postman.req.${service}`,
    send: send.bind(null, url),
  };
}

/** An HTTP backend that keeps its requests in `seen`. */
export async function openBackend(answer = (_request, response) => response.end('hello'), port = 0) {
  const seen = [];
  const server = await listen(async (request, response) => {
    const { method, url, headersDistinct } = request;
    seen.push({ method, url, headers: { ...headersDistinct }, body: await buffer(request) });
    answer(seen.at(-1), response);
  }, port);
  return Object.assign(server, { seen });
}

/** The address of a backend that has stopped. */
export async function deadBackend() {
  const { url } = (await listen(() => {})).close();
  return url;
}

/** Another implementation's view of the broker. `inbox` is its response queue. */
export async function openProbe(broker) {
  const connection = await connect(broker.url, { noDelay: true });
  connection.on('error', () => {});
  onTestFinished(() => connection.close().catch(() => {}));
  const channel = await connection.createChannel();

  /** Declares and consumes a queue. `next` gives its messages in order. */
  async function consume(queue, options = { durable: true, autoDelete: true }) {
    const all = [];
    let [taken, more] = [0, event()];
    await channel.assertQueue(queue, options);
    await channel.consume(queue, (message) => (all.push(message), more.resolve()), { noAck: true });
    const next = async () => {
      while (all.length <= taken) await (more = event());
      return all[taken++];
    };
    return { queue, all, next };
  }
  const inbox = await consume(`postman.response.${randomUUID()}`);
  const publish = (queue, content, headers?) => channel.sendToQueue(queue, content, { headers });
  const encode = (fields) =>
    codec.encodeRequest({
      ...{ id: 'id', method: 'GET', endpoint: '/', headers: [], body: Buffer.of(), service: 'probe' },
      responseQueue: inbox.queue,
      ...fields,
    });

  return {
    connection,
    channel,
    consume,
    inbox,
    publish,
    encode,
    /** Without `headers`, it looks like a request from Go. */
    request: (queue, fields = {}, headers?) => publish(queue, encode(fields), headers),
    async response() {
      const { content, properties } = await inbox.next();
      const decoded = codec.decodeResponse(content);
      return { ...decoded, text: Buffer.from(decoded.body).toString(), error: properties.headers.error };
    },
    /** Answers a message from a request queue. With `fields` null, the payload is empty. */
    answer({ content }, fields, headers?) {
      const { id: requestId, responseQueue } = codec.decodeRequest(content);
      const response = { requestId, statusCode: 200, headers: [], body: Buffer.of(), ...fields };
      publish(responseQueue, fields ? codec.encodeResponse(response) : Buffer.of(), headers);
    },
  };
}

/** Moves the clock that deadlines use forward, for the rest of the current test. */
export function skipTime(milliseconds) {
  const { now } = Object.getPrototypeOf(performance);
  const offset = performance.now() - now.call(performance) + milliseconds;
  const spy = vi.spyOn(performance, 'now').mockImplementation(() => now.call(performance) + offset);
  onTestFinished(() => spy.mockRestore());
}
