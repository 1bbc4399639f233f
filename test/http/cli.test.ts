import { expect, test, vi } from 'vitest';
import { runIbus, startIbus } from '../support/cli.js';
import { openPair, sharedServer } from '../support/harness.js';
import { listen, open, read, send } from '../support/http.js';
import { aborted, event, streaming } from '../support/streams.js';

const server = sharedServer();

async function startGateway(...flags) {
  const ibus = startIbus(['gateway', '-s', server.url, '--queue', 'q=4', '--listen', '0', ...flags]);
  const [, url] = await ibus.printed(/^listening on (http:\/\/127\.0\.0\.1:\d+)\//);
  return { ...ibus, url };
}

const twoRows = (between) =>
  streaming(async function* (ctx) {
    yield 1;
    await between(ctx);
    yield 2;
  });

test('it serves on loopback, and at SIGTERM finishes its streams and exits with 0', async () => {
  const go = event();
  await openPair(
    server,
    twoRows(() => go),
  );
  const origin = 'https://app.example';
  const { url, child, exited } = await startGateway('--cors', origin, '--prefix', '/v1');
  const response = await open(url, '/v1/q/7/r', { headers: { origin } });
  child.kill('SIGTERM');
  await vi.waitFor(() => expect(send(url, '/v1/check')).rejects.toThrow('ECONNREFUSED'), 10_000);
  go.resolve();
  expect(await read(response)).toMatchObject({
    headers: { 'access-control-allow-origin': origin },
    text: '{"sections":[{"type":"rows","elements":[1,2]}]}',
  });
  expect(await exited).toMatchObject({ code: 0, stderr: '' });
});

test('--no-cross-site refuses the pages of other sites', async () => {
  const { url } = await startGateway('--no-cross-site');
  const from = async (site) => (await send(url, '/api', { headers: { 'sec-fetch-site': site } })).status;
  expect([await from('cross-site'), await from('same-origin')]).toEqual([403, 200]);
});

test.each(['50ms', '0s'])('a stream that outlasts --grace %s ends with an error record', async (grace) => {
  await openPair(
    server,
    twoRows((ctx) => aborted(ctx.signal)),
  );
  const { url, child, exited } = await startGateway('--grace', grace);
  const response = await open(url, '/api/q/7/r');
  child.kill('SIGINT');
  expect((await read(response)).json()).toMatchObject({ sections: [{ elements: [1] }], status: 503 });
  expect((await exited).code).toBe(0);
});

test.each([
  [[], '--queue orders=100'],
  [['--queue', 'q=1', '--listen', '70000'], '--listen'],
  [['--queue', 'q=1', '--cors', 'app.example'], 'not an origin'],
  [['--contract', 'absent.js'], 'cannot load "absent.js"'],
  [['--contract', 'dist/errors.js'], 'exports no contract'],
  [['--queue', 'q=1', '--max-upload', '10 parsecs'], '--max-upload must be a size'],
])('%j is refused before anything is dialled', async (flags, text) => {
  expect(await runIbus(['gateway', ...flags])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(text),
  });
});

test('it serves the contracts of a module beside its queues, within its limits', async () => {
  const { url } = await startGateway(
    '--contract',
    'test/fixtures/gateway/feed.js',
    '--openapi',
    '--max-body',
    '1KiB',
  );
  expect((await send(url, '/api')).json()).toEqual(['feed', 'q']);
  expect((await send(url, '/api/openapi.json')).json().paths).toHaveProperty(['/feed/rows']);
  expect((await send(url, '/api/feed/allow', { method: 'POST', body: ' '.repeat(1025) })).text).toContain(
    '1024 bytes',
  );
});

test('a port that is taken is named', async () => {
  const { port } = new URL((await listen(() => {})).url);
  expect(await runIbus(['gateway', '-s', server.url, '--queue', 'q=1', '--listen', port])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(`cannot listen on 127.0.0.1 port ${port}`),
  });
});
