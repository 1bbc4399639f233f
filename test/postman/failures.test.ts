import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { Arrivals } from '../../src/postman/arrivals.js';
import { createPostman } from '../../src/postman/index.js';
import { codec, deadBackend, hasRabbitMq, openBackend, openPostman, openProbe } from '../support/postman.js';
import { sharedBroker, skipTime, uniqueName } from '../support/postman.js';
import { event, range } from '../support/streams.js';

const V1 = { version: 1 };
const FULL = { exclusive: true, maxLength: 0, overflow: 'reject-publish' };
const poll = (read) => expect.poll(read, { timeout: 20_000 });

/** A backend that answers when the test takes a response from `held` and ends it. */
async function holdingBackend() {
  const held = [];
  return Object.assign(await openBackend((_request, response) => held.push(response)), { held });
}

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
  const broker = sharedBroker();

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
      let meanwhile;
      await broker.restart(async () => {
        await poll(() => errors[0]).toMatchObject({ code: 'CLOSED' });
        await expect(createPostman({ url: broker.url, service })).rejects.toMatchObject({ code: 'CLOSED' });
        await poll(() => leaving.errors.length).toBeGreaterThan(0);
        await leaving.close();
        meanwhile = send(`/${service}`);
      });
      expect((await meanwhile).text).toBe('hello');
    }, 120_000);
  });
});
