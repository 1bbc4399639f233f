// Replays traffic of the Go program: its requests to our callee, and its responses to our caller.
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { codec, hasRabbitMq, openBackend, openPostman, openProbe, sharedBroker } from '../support/postman.js';
import { hex } from '../support/streams.js';

const { cases } = JSON.parse(
  readFileSync(new URL('../fixtures/postman-recorded.json', import.meta.url), 'utf8'),
);
const eventsOf = (name) => cases.find((each) => each.name === name).events;
const bytes = (text = '') => Buffer.from(text, 'hex');

/** The first of each step of a case. */
function stepsOf(name) {
  const find = (wanted) =>
    eventsOf(name).find((event) => Object.entries(wanted).every(([key, value]) => event[key] === value));
  return {
    fromClient: find({ from: 'http-client', http: 'request' }),
    request: find({ message: 'Request' }),
    toBackend: find({ to: 'http-backend' }),
    fromBackend: find({ from: 'http-backend' }),
    response: find({ message: 'Response' }),
    toClient: find({ to: 'http-client' }),
  };
}

const endToEnd = (lines = []) =>
  lines.filter((line) => !/^(Connection|Keep-Alive|Content-Length):/.test(line)).sort();

test('every recorded message decodes to its annotation, and encodes to the same bytes', () => {
  const messages = cases.flatMap(({ events }) => events).filter((event) => event.message);
  expect(messages.length).toBeGreaterThan(40);
  for (const { message, hex: recorded, decoded } of messages) {
    const { damaged, ...fields } = codec[`decode${message}`](bytes(recorded));
    expect(damaged).toBe(decoded === null);
    if (damaged) continue;
    const { id = '', method = '', endpoint = '', response_queue = '', service = '', headers = [] } = decoded;
    const { request_id: requestId = '', status_code: statusCode = 0, body_hex: body = '' } = decoded;
    expect({ ...fields, body: hex(fields.body) }).toEqual(
      message === 'Request'
        ? { id, method, endpoint, headers, responseQueue: response_queue, body, service }
        : { requestId, statusCode, headers, body },
    );
    if (statusCode !== 0 || message === 'Request')
      expect(hex(codec[`encode${message}`](fields))).toBe(recorded);
  }
});

describe.runIf(hasRabbitMq())('against RabbitMQ', () => {
  const broker = sharedBroker();

  describe('as the callee', () => {
    async function replay(name) {
      const steps = stepsOf(name);
      const { request, fromBackend } = steps;
      const backend = await openBackend((_request, response) =>
        response.writeHead(fromBackend.status, fromBackend.headers.flat()).end(bytes(fromBackend.body_hex)),
      );
      const callee = await openPostman(broker, { forward: backend.url });
      const probe = await openProbe(broker);
      const inbox = await probe.consume(request.decoded.response_queue ?? 'unused');
      probe.channel.sendToQueue(callee.queue, bytes(request.hex), request.properties);
      return { ...steps, backend, callee, probe, inbox };
    }

    test('its queue is declared as Go declares it', async () => {
      const { queue } = await openPostman(broker, { forward: (await openBackend()).url });
      const { args } = eventsOf('startup').find((event) => event.args.queue === 'postman.req.orders');
      const { channel } = await openProbe(broker);
      expect(await channel.assertQueue(queue, args)).toMatchObject({ consumerCount: 1 });
    });

    test.each([
      'get',
      'query-string',
      'escaped-question-mark',
      'service-only',
      'binary-body',
      'discard-other-value',
      'backend-500',
      'probe-request',
    ])('%s', async (name) => {
      const { toBackend, response, backend, inbox } = await replay(name);
      const { content, properties } = await inbox.next();
      expect(backend.seen).toMatchObject([
        { method: toBackend.method, url: toBackend.target, body: bytes(toBackend.body_hex) },
      ]);
      const { requestId, statusCode, headers, body } = codec.decodeResponse(content);
      const { request_id, status_code, body_hex } = response.decoded;
      expect([requestId, statusCode, hex(body)]).toEqual([request_id, status_code, body_hex]);
      expect(headers.sort()).toEqual(endToEnd(response.decoded.headers));
      expect(properties).toMatchObject(response.properties);
    });

    test('post: values keep their colons, where Go cuts them', async () => {
      const { backend, inbox } = await replay('post');
      const { headers } = codec.decodeResponse((await inbox.next()).content);
      expect(backend.seen[0].headers).toMatchObject({
        'x-url': ['http://shop.example:81/a'],
        'x-empty': [''],
        'content-length': ['16'],
      });
      expect(headers).toEqual(
        expect.arrayContaining(['Location: http://shop.example/orders/9', 'Set-Cookie: b=2']),
      );
    });

    test('backend-redirect: it is passed back, where Go follows it', async () => {
      const { backend, inbox } = await replay('backend-redirect');
      const { statusCode, headers } = codec.decodeResponse((await inbox.next()).content);
      expect([statusCode, backend.seen.length]).toEqual([302, 1]);
      expect(headers).toContain('Location: /items/1');
    });

    test('discard: it runs', async () => {
      const { backend, callee } = await replay('discard');
      await expect.poll(() => backend.seen, { timeout: 10_000 }).toMatchObject([{ body: Buffer.from('x') }]);
      await callee.close();
      expect(callee.errors).toEqual([]);
    });

    test.each([
      ['version-header', 505, 'invalid_version'],
      ['request-header-without-colon', 400, 'invalid_format'],
    ])('%s: %i with %s', async (name, status, error) => {
      const { backend, inbox, request } = await replay(name);
      const { content, properties } = await inbox.next();
      expect(codec.decodeResponse(content)).toMatchObject({
        requestId: request.decoded.id,
        statusCode: status,
      });
      expect([properties.headers.error, backend.seen]).toEqual([error, []]);
    });

    test('undecodable-request: it is dropped and reported, and the next one is served', async () => {
      const callee = await openPostman(broker, { forward: (await openBackend()).url, prefetch: 1 });
      const probe = await openProbe(broker);
      probe.publish(callee.queue, bytes(stepsOf('undecodable-request').request.hex));
      probe.request(callee.queue);
      expect((await probe.response()).text).toBe('hello');
      expect(callee.errors).toMatchObject([{ message: expect.stringContaining('cannot be decoded') }]);
    });
  });

  describe('as the caller', () => {
    /** Sends what the client sent, and answers with the recorded bytes, but for the request's id. */
    async function replay(name) {
      const steps = stepsOf(name);
      const { fromClient, request, response } = steps;
      const caller = await openPostman(broker, { service: 'web' });
      const probe = await openProbe(broker);
      const queue = request && (await probe.consume(request.args.routingKey));
      const headers = [['Host', 'localhost'], ...fromClient.headers].flat();
      const { method, target, body_hex } = fromClient;
      const answer = caller.send(target, { method, headers, body: bytes(body_hex) });
      if (!queue) return { ...steps, answer: await answer };

      const { content, properties } = await queue.next();
      const sent = codec.decodeRequest(content);
      if (response) {
        const recorded = response.hex.replace(hex(request.decoded.id), hex(sent.id));
        probe.channel.sendToQueue(sent.responseQueue, bytes(recorded), response.properties);
      }
      return { ...steps, sent, properties, answer: await answer };
    }

    test.each([
      'get',
      'post',
      'service-only',
      'binary-body',
      'discard',
      'discard-other-value',
      'backend-500',
      'backend-gzip',
      'error-header-with-response',
    ])('%s', async (name) => {
      const { request, response, toClient, sent, properties, answer } = await replay(name);
      const { method, endpoint, body_hex = '', response_queue } = request.decoded;
      expect({ ...sent, body: hex(sent.body) }).toMatchObject({
        method,
        endpoint,
        body: body_hex,
        service: 'web',
      });
      expect(sent.responseQueue).toMatch(response_queue ? /^postman\.resp\.[\da-f-]{36}$/ : /^$/);
      const expected = endToEnd(request.decoded.headers).flatMap((line) =>
        line === 'X-Multi: one; two' ? ['X-Multi: one', 'X-Multi: two'] : line,
      );
      expect(sent.headers.sort()).toEqual(expected);
      expect(properties).toMatchObject({ ...request.properties, headers: { version: 1 } });

      expect([answer.status, hex(answer.bytes)]).toEqual([toClient.status, toClient.body_hex]);
      expect(answer.headers['postman-id']).toBe(response ? sent.id : '');
      const lines = Object.entries(answer.headers).map(([key, value]) => `${key}: ${value}`.toLowerCase());
      for (const line of endToEnd(response?.decoded.headers)) expect(lines).toContain(line.toLowerCase());
    });

    test.each([
      ['query-string', '/a%20b?x=1&y=2'],
      ['escaped-question-mark', '/items%3Fx=1'],
    ])('%s: the target survives, where Go changes it', async (name, endpoint) => {
      expect((await replay(name)).sent.endpoint).toBe(endpoint);
    });

    test.each(['missing-service', 'missing-service-discard', 'no-service-name'])('%s', async (name) => {
      const { toClient, answer } = await replay(name);
      const recorded = JSON.parse(toClient.body_text);
      expect(answer.json()).toEqual(recorded.code ? { ...recorded, error: expect.any(String) } : recorded);
      expect(answer).toMatchObject({
        status: toClient.status,
        headers: { server: 'Postman', 'content-type': 'application/json; charset=utf-8' },
      });
    });

    test.each([
      ['probe-response', { status: 200, headers: { 'x-dup': '1, 2', 'x-time': '10:20:30' } }],
      [
        'error-header-empty-payload',
        { status: 503, text: expect.stringContaining('no_available_instances') },
      ],
      ['response-status-zero', { status: 502 }],
      ['response-header-without-colon', { status: 200, text: 'x' }],
    ])('%s, which Go mishandles', async (name, expected) => {
      expect((await replay(name)).answer).toMatchObject(expected);
    });

    test('a timeout is answered as Go does, and a late response harms nothing', async () => {
      const caller = await openPostman(broker, { timeout: 1500 });
      const probe = await openProbe(broker);
      const queue = await probe.consume('postman.req.late');
      const { status, body_text: text } = stepsOf('late-response').toClient;
      expect(await caller.send('/late/x')).toMatchObject({ status, text });
      probe.answer(await queue.next(), { statusCode: 500 });
      const next = caller.send('/late/y');
      probe.answer(await queue.next(), { body: Buffer.from('prompt') });
      expect(await next).toMatchObject({ status: 200, text: 'prompt' });
    });
  });
});
