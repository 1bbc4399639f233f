import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { resolve } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Arrivals } from '../../src/postman/arrivals.js';
import { createPostman } from '../../src/postman/index.js';
import { escapeEndpoint } from '../../src/postman/protocol.js';
import { startIbus } from '../support/cli.js';
import { send } from '../support/http.js';
import { codec, deadBackend, hasRabbitMq, openBackend, openPostman, openProbe } from '../support/postman.js';
import { sharedBroker, skipTime, uniqueName } from '../support/postman.js';
import { event, range } from '../support/streams.js';

const V1 = { version: 1 };
const FULL = { exclusive: true, maxLength: 0, overflow: 'reject-publish' };
const TLS = { cert: resolve('test/fixtures/tls/cert.pem'), key: resolve('test/fixtures/tls/key.pem') };
const MESSAGE_LIMIT = 100_000;
const poll = (read) => expect.poll(read, { timeout: 20_000 });

/** A backend that answers when the test takes a response from `held` and ends it. */
async function holdingBackend() {
  const held = [];
  return Object.assign(await openBackend((_request, response) => held.push(response)), { held });
}

/** A way to the broker whose `cut` only the client sees, as when a proxy or a NAT drops it. */
async function oneSidedLink(broker) {
  const [nears, fars] = [[], []];
  const server = createServer((near) => {
    const far = connect(new URL(broker.url).port, '127.0.0.1').on('error', () => {});
    nears.push(near.on('error', () => {}).on('close', () => far.resume()));
    fars.push(far);
    near.pipe(far, { end: false }).pipe(near);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void (server.close(), fars.forEach((far) => far.destroy())));
  return { url: `amqp://127.0.0.1:${server.address().port}`, cut: () => nears.at(-1).destroy() };
}

test.each([
  ['/a|b"<>^`{}', '/a%7Cb%22%3C%3E%5E%60%7B%7D'],
  ["/a[0]!'()*$&+,;=:@~", "/a[0]!'()*$&+,;=:@~"],
  ['/a b[0](1),2', '/a%20b%5B0%5D%281%29,2'],
  ['/a%7Cb?x={1|2} 3', '/a%7Cb?x={1|2}%203'],
])('the endpoint %s is escaped as Go does it', (endpoint, escaped) => {
  expect(escapeEndpoint(endpoint)).toBe(escaped);
});

test('a message of countless tiny headers is refused before they fill the heap', () => {
  const { damaged, headers } = codec.decodeRequest(Buffer.alloc(1 << 20, '2200', 'hex'));
  expect([damaged, headers.length < 5000]).toEqual([true, true]);
});

test('the age of a message is bounded by the last sample that it was not part of', () => {
  const arrivals = new Arrivals(-1);
  arrivals.sample(10, 1);
  arrivals.sample(20, 2);
  expect(range(3).map(() => arrivals.next())).toEqual([-1, 10, 20]);
  arrivals.sample(30, 100);
  arrivals.sample(40, 0);
  expect(arrivals.next()).toBe(40);
});

describe.runIf(hasRabbitMq())('against RabbitMQ', () => {
  const broker = sharedBroker({ config: [`max_message_size = ${MESSAGE_LIMIT}`], tls: TLS });

  async function serving(forward, options = {}) {
    return { callee: await openPostman(broker, { forward, ...options }), probe: await openProbe(broker) };
  }

  describe('the written spec', () => {
    test('both spellings are served, even where a peer has declared its own kind of queue', async () => {
      const [service, probe] = [uniqueName(), await openProbe(broker)];
      await probe.channel.assertQueue(`postman.request.${service}`, { durable: true });
      await openPostman(broker, { service, forward: (await openBackend()).url });
      for (const queue of [`postman.req.${service}`, `postman.request.${service}`]) {
        probe.request(queue, { id: queue }, { version: '1' });
        expect(await probe.response()).toMatchObject({ requestId: queue, text: 'hello' });
      }
    });

    test('invalid_version makes the caller send again, three times at most', async () => {
      const [caller, probe] = [await openPostman(broker), await openProbe(broker)];
      const queue = await probe.consume('postman.request.old');
      const answer = caller.send('/old/');
      for (const retry of [undefined, 1, 2, 3]) {
        const message = await queue.next();
        expect(message.properties.headers).toEqual({ version: 1, retry });
        probe.answer(message, null, { error: 'invalid_version' });
      }
      expect([(await answer).status, (await answer).json().code]).toEqual([505, 'invalid_version']);
    });

    test.each([
      ['retry', { version: 2 }, 505, 'invalid_version'],
      ['unhealthy_count', V1, 503, 'no_available_instances'],
    ])('a request is requeued with %s raised, and answered at 3', async (counter, headers, status, error) => {
      const { callee, probe } = await serving(await deadBackend());
      // The probe is the queue's other instance, and gets every second message.
      const other = await probe.consume(callee.queue);
      probe.request(callee.queue, {}, headers);
      const first = await other.next();
      expect(first.properties.headers).toEqual({ ...headers, [counter]: 1 });
      expect(first.content).toEqual(probe.encode({}));
      probe.request(callee.queue, {}, { ...headers, [counter]: 2 });
      expect((await other.next()).properties.headers[counter]).toBe(3);
      probe.request(callee.queue, {}, { ...headers, [counter]: 3 });
      expect(await probe.response()).toMatchObject({ requestId: 'id', statusCode: status, error });
    });

    test('a healthy instance answers for one whose backend is down', async () => {
      const { service } = await openPostman(broker, { forward: await deadBackend() });
      const caller = await openPostman(broker, { service, forward: (await openBackend()).url });
      for (const path of ['a', 'b', 'c'])
        expect((await caller.send(`/${service}/${path}`)).text).toBe('hello');
    });

    test('no_available_instances is remembered for a minute', async () => {
      const [caller, probe] = [await openPostman(broker), await openProbe(broker)];
      const queue = await probe.consume('postman.req.down');
      const first = caller.send('/down/1');
      probe.answer(await queue.next(), { statusCode: 503 }, { error: 'no_available_instances' });
      expect((await first).status).toBe(503);
      skipTime(50_000);
      expect((await caller.send('/down/2')).json().code).toBe('no_available_instances');
      skipTime(10_000);
      const third = caller.send('/down/3');
      const message = await queue.next();
      probe.answer(message, {});
      expect([codec.decodeRequest(message.content).endpoint, (await third).status]).toEqual(['/3', 200]);
    });

    test('an error without an id is not blamed on a service that may not have sent it', async () => {
      const [caller, probe] = [await openPostman(broker), await openProbe(broker)];
      const queues = [await probe.consume('postman.req.one'), await probe.consume('postman.req.two')];
      const answers = [caller.send('/one'), caller.send('/two')];
      const messages = await Promise.all(queues.map((queue) => queue.next()));
      probe.answer(messages[0], null, { error: 'no_available_instances' });
      for (const message of messages) probe.answer(message, {});
      expect(await Promise.all(answers)).toMatchObject([{ status: 200 }, { status: 200 }]);
    });

    test('a damaged request gets invalid_format if it got as far as its response queue', async () => {
      const { callee, probe } = await serving((await openBackend()).url);
      probe.publish(callee.queue, probe.encode({}).subarray(0, -1), V1);
      expect(await probe.response()).toMatchObject({ requestId: 'id', error: 'invalid_format' });
    });
  });

  describe('forwarding', () => {
    test('no endpoint, header or redirect leads to another host', async () => {
      const other = await openBackend();
      const { host } = new URL(other.url);
      const backend = await openBackend((_request, response) =>
        response.writeHead(307, { Location: other.url }).end(),
      );
      const { callee, probe } = await serving(backend.url);
      for (const [fields, status] of [
        [{ endpoint: `@${host}/` }, 400],
        [{ endpoint: `${other.url}/` }, 400],
        [{ endpoint: '' }, 400],
        [{ method: 'CONNECT' }, 400],
        [{ method: `GET ${other.url}/` }, 400],
        [{ headers: [`X-A: 1\r\nHost: ${host}`] }, 400],
        [{ endpoint: `//${host}/`, headers: [`Host: ${host}`] }, 307],
        [{ endpoint: `/\\${host}/ HTTP/1.1\r\n#100%` }, 307],
      ]) {
        probe.request(callee.queue, fields);
        expect([fields, (await probe.response()).statusCode]).toEqual([fields, status]);
      }
      expect(backend.seen.map(({ url, headers }) => [url, `http://${headers.host}`])).toEqual([
        [`//${host}/`, backend.url],
        [`/%5C${host}/%20HTTP/1.1%0D%0A%23100%25`, backend.url],
      ]);
      expect(other.seen).toEqual([]);
    });

    test('a path in the backend address is put in front, and cannot be left', async () => {
      const backend = await openBackend();
      const { service, send } = await openPostman(broker, { forward: `${backend.url}/v1/` });
      expect((await send(`/${service}/a..b?c=/../`)).status).toBe(200);
      for (const path of ['..', 'a/%2E%2e/b', '..%2fb'])
        expect((await send(`/${service}/${path}`)).status).toBe(400);
      expect(backend.seen).toMatchObject([{ url: '/v1/a..b?c=/../' }]);
    });

    test.each([
      ['hangs up', (response) => response.destroy(), 502],
      ['stops halfway', (response) => response.write('a', () => response.destroy()), 502],
      [
        'switches protocols',
        (response) => response.writeHead(101, { Upgrade: 'x', Connection: 'Upgrade' }).end(),
        502,
      ],
      ['sends status 999', (response) => response.writeHead(999).end(), 502],
      ['sends too much', (response) => response.write('x'.repeat(101)), 502],
      ['stays silent', () => {}, 504],
    ])('a backend that %s is a failure, and is not asked again', async (_name, misbehave, status) => {
      const backend = await openBackend((_request, response) => misbehave(response));
      const timeout = status === 504 ? 1000 : 15_000;
      const { callee, probe } = await serving(backend.url, { maxBodyBytes: 100, timeout });
      probe.request(callee.queue);
      expect([(await probe.response()).statusCode, backend.seen.length]).toEqual([status, 1]);
    });
  });

  describe('a Go caller', () => {
    test('gets 504 while it is still waiting', async () => {
      const { callee, probe } = await serving((await holdingBackend()).url, { timeout: Infinity });
      probe.request(callee.queue, {}, { age_ms: 10_500 });
      expect((await probe.response()).statusCode).toBe(504);
    });

    test('gets nothing for a request that may have waited 15 s in the queue', async () => {
      const backend = await holdingBackend();
      const { callee, probe } = await serving(backend.url, { prefetch: 1, timeout: Infinity });
      probe.request(callee.queue, { id: 'first' }, V1);
      probe.request(callee.queue, { id: 'stale' });
      probe.request(callee.queue, { id: 'last' }, V1);
      await poll(async () => (await probe.channel.checkQueue(callee.queue)).messageCount).toBe(2);
      skipTime(15_000);
      for (const requestId of ['first', 'last']) {
        await poll(() => backend.held.length).toBe(1);
        backend.held.pop().end();
        expect(await probe.response()).toMatchObject({ requestId });
      }
      expect(callee.errors).toMatchObject([{ message: expect.stringContaining('dropped request "stale"') }]);
    });

    test('gets the Content-Length of a HEAD, for the path that it was given', async () => {
      const backend = await openBackend((_request, response) =>
        response.setHeader('Content-Length', 7).end(),
      );
      const { callee, probe } = await serving(backend.url);
      probe.request(callee.queue, { method: 'HEAD', endpoint: '/a|b' });
      expect((await probe.response()).headers).toContain('Content-Length: 7');
      expect(backend.seen).toMatchObject([{ url: '/a%7Cb' }]);
    });

    test('gets repeated headers as one', async () => {
      const backend = await openBackend((_request, response) => response.setHeader('Vary', ['A', 'B']).end());
      const { callee, probe } = await serving(backend.url);
      probe.request(callee.queue);
      expect((await probe.response()).headers).toContain('Vary: A, B');
    });
  });

  describe('delivery', () => {
    test('no more than prefetch requests are taken, and close lets them finish', async () => {
      const backend = await holdingBackend();
      const { callee, probe } = await serving(backend.url, { prefetch: 2 });
      for (const id of 'abcde') probe.request(callee.queue, { id }, V1);
      await poll(async () => (await probe.channel.checkQueue(callee.queue)).messageCount).toBe(3);
      await poll(() => backend.held.length).toBe(2);
      const other = await probe.consume(callee.queue);
      const closed = callee.close({ graceMs: Infinity });
      backend.held[0].end();
      expect((await probe.response()).statusCode).toBe(200);
      await Promise.all([closed, callee.close({ graceMs: 0 })]);
      expect((await probe.response()).statusCode).toBe(503);
      probe.request(callee.queue, { id: 'f' });
      await poll(() => other.all.map(({ content }) => codec.decodeRequest(content).id).join('')).toBe('cdef');
    });

    test('a discarded request that a stop cuts short goes to another instance', async () => {
      const backend = await holdingBackend();
      const { callee, probe } = await serving(backend.url);
      probe.request(callee.queue, { responseQueue: '' });
      await once(backend, 'request');
      const other = await probe.consume(callee.queue);
      await callee.close({ graceMs: 0 });
      expect((await other.next()).content).toEqual(probe.encode({ responseQueue: '' }));
    });

    test('an answer that the broker refuses is reported, and the backend is not asked again', async () => {
      const backend = await openBackend();
      const { callee, probe } = await serving(backend.url);
      const { queue: responseQueue } = await probe.channel.assertQueue('', FULL);
      probe.request(callee.queue, { responseQueue }, V1);
      await poll(() => callee.errors.length).toBeGreaterThan(0);
      expect(callee.errors).toMatchObject([{ message: expect.stringContaining('refused the answer') }]);
      probe.request(callee.queue, {}, V1);
      expect([(await probe.response()).text, backend.seen.length]).toEqual(['hello', 2]);
    });

    test('a request that the broker refuses fails at once, also if it is discarded', async () => {
      const [caller, probe] = [await openPostman(broker), await openProbe(broker)];
      await probe.channel.assertQueue('postman.req.full', FULL);
      for (const headers of [{}, { 'Discard-Response': 'yes' }]) {
        const answer = await caller.send('/full', { headers });
        expect([answer.status, answer.json().code]).toEqual([400, 'unexpected']);
      }
    });

    test('the response to a discarded request may be of any size', async () => {
      const finished = event();
      const backend = await openBackend((_request, response) => {
        response.on('close', () => finished.resolve(response.writableFinished)).end(Buffer.alloc(16 << 20));
      });
      const { callee, probe } = await serving(backend.url, { maxBodyBytes: 100 });
      probe.request(callee.queue, { responseQueue: '' });
      await finished;
      await callee.close();
      expect(callee.errors).toEqual([]);
    });

    test('a request queue that is deleted is declared again', async () => {
      const callee = await openPostman(broker, { forward: (await openBackend()).url });
      await (await openProbe(broker)).channel.deleteQueue(callee.queue);
      await poll(() => callee.errors.length).toBeGreaterThan(0);
      expect((await callee.send(`/${callee.service}`)).text).toBe('hello');
    });

    test("a message over the broker's size limit fails its own call, and no other", async () => {
      const backend = await openBackend(({ url }, response) =>
        response.end(Buffer.alloc(parseInt(url.slice(1)))),
      );
      const { send, service, errors, origins } = await openPostman(broker, { forward: backend.url });
      const sizes = [5000, 3 * MESSAGE_LIMIT, 10, 2 * MESSAGE_LIMIT, 90_000, 4 * MESSAGE_LIMIT, 5000];
      const answers = await Promise.all(sizes.map((size) => send(`/${service}/${size}?key=secret`)));
      expect(answers.map(({ status }) => status)).toEqual([200, 502, 200, 502, 200, 502, 200]);
      expect([answers[1].text, backend.seen.length]).toEqual([
        expect.stringContaining('max_message_size'),
        7,
      ]);
      expect(errors.map(({ code }) => code)).toEqual(Array(3).fill('TOO_LARGE'));
      expect(origins).toContainEqual({
        ...{ queue: `postman.req.${service}`, id: answers[1].headers['postman-id'] },
        ...{ caller: service, method: 'GET', path: `/${sizes[1]}` },
      });

      const post = (size) => send(`/${service}/1`, { method: 'POST', body: Buffer.alloc(size) });
      expect(await Promise.all([MESSAGE_LIMIT, 10].map(post))).toMatchObject([
        { status: 413 },
        { status: 200 },
      ]);
      expect(errors).toHaveLength(3);
    });

    test('after each cut that the broker has not seen, calls work and no request goes to the dead consumer', async () => {
      const link = await oneSidedLink(broker);
      const forward = (await openBackend()).url;
      const { send, service, errors } = await openPostman(link, { forward, timeout: 10_000 });
      for (const cuts of [1, 2]) {
        link.cut();
        await poll(() => errors.length).toBe(cuts);
        for (const path of range(4)) expect((await send(`/${service}/${path}`)).text).toBe('hello');
      }
      expect(errors).toHaveLength(2);
    });

    test('an instance that has come back goes on to share requests evenly', async () => {
      const link = await oneSidedLink(broker);
      const url = `${link.url}?heartbeat=1`;
      const { send, service, errors } = await openPostman({ url }, { forward: (await openBackend()).url });
      const other = await openBackend();
      await openPostman(broker, { service, forward: other.url });
      link.cut();
      await poll(() => errors.length).toBeGreaterThan(0);
      await poll(() => send(`/${service}`).then(() => other.seen.length)).toBeGreaterThan(0);
    });

    test('during an alarm, calls are refused and never run, and an answer that gets too old for Go is dropped', async () => {
      const backend = await holdingBackend();
      const { callee, probe } = await serving(backend.url, { timeout: Infinity });
      const caller = await openPostman(broker, { timeout: 60_000 });
      probe.request(callee.queue, { id: 'late' });
      await poll(() => backend.held.length).toBe(1);

      await broker.setAlarm(true);
      try {
        const answers = await Promise.all(range(20).map(() => caller.send(`/${callee.service}/refused`)));
        expect(answers).toMatchObject(
          Array(20).fill({ status: 503, text: expect.stringMatching(/low on memory/) }),
        );
        expect(caller.errors).toMatchObject([
          { message: expect.stringMatching(/takes no messages.*memory/) },
        ]);
        backend.held.pop().end();
        await poll(() => callee.errors.length).toBeGreaterThan(0);
        skipTime(15_000);
      } finally {
        await broker.setAlarm(false);
      }
      await poll(() => caller.send('/nobody').then(({ status }) => status)).toBe(400);
      const answer = caller.send(`/${callee.service}/after`);
      await poll(() => backend.held.length).toBe(1);
      backend.held.pop().end();
      expect([(await answer).status, backend.seen.map(({ url }) => url)]).toEqual([200, ['/', '/after']]);
      await poll(() => callee.errors.at(-1).message).toContain('dropped request "late"');
      expect(probe.inbox.all).toEqual([]);
    }, 120_000);

    test('amqps reaches a broker whose certificate is trusted, and no other', async () => {
      await expect(createPostman({ url: broker.secureUrl, service: 'a' })).rejects.toMatchObject({
        code: 'CLOSED',
        message: expect.stringMatching(/self.signed certificate/),
      });
      const [service, forward] = [uniqueName(), (await openBackend()).url];
      const flags = ['--amqp', broker.secureUrl, '--service', service, '--forward', forward, '--listen', '0'];
      const ibus = startIbus(['postman', ...flags], { env: { NODE_EXTRA_CA_CERTS: TLS.cert } });
      const [url] = await ibus.printed(/http:\S+(?=\n)/);
      expect((await send(url, `/${service}`)).text).toBe('hello');
      ibus.child.kill('SIGTERM');
      expect(await ibus.exited).toMatchObject({ code: 0, stderr: '' });
    });

    test('a wrong password is PERMISSION, and is not shown', async () => {
      const error = await createPostman({ url: broker.url.replace(':guest', ':hush'), service: 'a' }).catch(
        (e) => e,
      );
      expect(error.code).toBe('PERMISSION');
      expect(error.message).not.toContain('hush');
    });

    test('both roles outlive a restart of the broker, and a call made meanwhile waits for it', async () => {
      const forward = (await openBackend()).url;
      const { service, send, errors } = await openPostman(broker, { forward, timeout: 100_000 });
      const leaving = await openPostman(broker, { forward });
      const hoarding = await openPostman(broker, { timeout: 100_000 });
      let meanwhile;
      await broker.restart(async () => {
        await poll(() => errors[0]).toMatchObject({ code: 'CLOSED' });
        await expect(createPostman({ url: broker.url, service })).rejects.toMatchObject({ code: 'CLOSED' });
        await poll(() => leaving.errors.length).toBeGreaterThan(0);
        await leaving.close();
        meanwhile = send(`/${service}`);
        const large = { method: 'POST', body: Buffer.alloc(8 << 20) };
        const first = await Promise.race(range(6).map(() => hoarding.send('/a', large).catch(() => {})));
        expect(first).toMatchObject({ status: 503, text: expect.stringContaining('too many calls') });
        await hoarding.close({ graceMs: 0 });
      });
      expect((await meanwhile).text).toBe('hello');
    }, 120_000);
  });
});
