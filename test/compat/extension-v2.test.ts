// What version 2 of the extension added, between the current build and each release that speaks it.
import { buffer } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { tampered } from '../support/faults.js';
import { openClient, sharedServer } from '../support/harness.js';
import { outcome, range, streaming } from '../support/streams.js';
import { bothWays, openBusOf, SINCE_1_1 } from './builds.js';

const MAX_PAYLOAD = 64 * 1024;

const server = sharedServer({ config: `max_payload: ${MAX_PAYLOAD}` });
const large = Buffer.from(range(5 * MAX_PAYLOAD).map((index) => index % 251));

describe.each(bothWays(SINCE_1_1))('%s calls %s', (callerBuild, hostBuild) => {
  /** `lose` says which of the messages that either side publishes never arrive. */
  async function pair(handler, { lose = () => false, ...options } = {}) {
    const open = async (build) => {
      const connection = tampered(await openClient(server), (_subject, data) => (lose(data) ? 0 : 1));
      return openBusOf(build, { connection, queues: { q: 1 }, limits: { windowBytes: 8192 }, ...options });
    };
    await (await open(hostBuild)).serve({ queue: 'q', handler });
    const caller = await open(callerBuild);
    return (request?, options?) => caller.sendRequest2({ queueId: 'q', ...request }, options);
  }

  const echo = async (_ctx, sender, { upload, body }) =>
    sender.sendResponse({ statusCode: 200, data: upload ? await buffer(upload) : body });

  describe.each(['trailing', 'leading'])('on the %s wire', (wire) => {
    test.each([
      ['a large body', { body: large }],
      ['an upload', { upload: [large.subarray(0, 7), large.subarray(7)] }],
    ])('%s arrives', async (_name, request) => {
      const call = await pair(echo, { wire });
      expect(large.equals((await call(request)).response.data)).toBe(true);
    });

    test('headers arrive on a response and on a stream', async () => {
      const headers = { etag: '1' };
      const call = await pair(
        (_ctx, sender, { resource }) =>
          resource === 'stream'
            ? sender.stream((out) => out.objectSection('a', [], 1), { headers })
            : sender.sendResponse({ statusCode: 200, headers }),
        { wire },
      );
      for (const resource of ['stream', 'response'])
        expect([...(await call({ resource })).headers]).toEqual([['etag', '1']]);
    });
  });

  test('lost frames of an upload and of its answer are sent again', async () => {
    const rows = range(2000).map((index) => String(index).padEnd(98));
    const frames = { upload: 0, answer: 0 };
    let uploaded;
    const call = await pair(
      async (ctx, sender, { upload }) => {
        uploaded = await buffer(upload);
        await streaming(() => rows)(ctx, sender);
      },
      { lose: (data) => data.length > 1000 && ++frames[uploaded ? 'answer' : 'upload'] === 3 },
    );
    expect(await outcome(call({ upload: [large] }))).toEqual({ values: rows });
    expect(large.equals(uploaded)).toBe(true);
    expect(Math.min(frames.upload, frames.answer)).toBeGreaterThan(3);
  });

  test('a request that was refused is sent again, and one that failed is not', async () => {
    let tries = 0;
    const call = await pair((_ctx, sender) =>
      ++tries < 3 ? sender.refuse('busy') : sender.sendResponse({ statusCode: 503 }),
    );
    expect([(await call({}, { retry: 'safe' })).response.statusCode, tries]).toEqual([503, 3]);
  });
});
