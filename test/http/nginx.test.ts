// The gateway behind a real nginx, with its defaults and with the block that the manual gives.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { codeBlocks } from '../../dev/markdown.js';
import { bytes, stream, unary } from '../../src/contract/index.js';
import { sharedServer } from '../support/harness.js';
import { begin, listen, open, openContractGateway, read, send } from '../support/http.js';
import { aborted, event } from '../support/streams.js';

const server = sharedServer();

const env = { PATH: `${process.env.PATH}:/usr/sbin` };
const hasNginx = spawnSync('nginx', ['-v'], { env }).status === 0;

const BLOCKS = {
  defaults: 'location /api/ { proxy_pass http://127.0.0.1:8080; }',
  manual: codeBlocks('docs/gateway.md', 'nginx')[0].code,
};

async function startNginx(block, upstream) {
  const spare = await listen(() => {});
  await once(spare.close(), 'close');
  const folder = mkdtempSync(join(tmpdir(), 'ibus-nginx-'));
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (each) => `${each}_temp_path ${each};`,
  );
  const site = `listen ${new URL(spare.url).host}; ${block.replace('http://127.0.0.1:8080', upstream)}`;
  writeFileSync(
    join(folder, 'nginx.conf'),
    `daemon off; master_process off; pid pid; events {}
     http { access_log off; ${temporary.join(' ')} server { ${site} } }`,
  );
  const nginx = spawn('nginx', ['-p', folder, '-c', 'nginx.conf', '-e', 'error.log'], { env });
  const exited = once(nginx, 'exit');
  onTestFinished(async () => {
    nginx.kill('SIGKILL');
    await exited;
    rmSync(folder, { recursive: true });
  });
  await vi.waitFor(() => send(spare.url, '/api/check'), 10_000);
  return spare.url;
}

async function start(block) {
  const [signal, arrived] = [event(), event()];
  const methods = { tail: stream({ item: bytes, idempotent: true }), store: unary({ upload: true }) };
  const handlers = {
    async *tail(_input, ctx) {
      signal.resolve(ctx.signal);
      yield Buffer.from('a line');
      await aborted(ctx.signal);
    },
    async store(_input, { upload }) {
      let size = 0;
      for await (const chunk of upload) arrived.resolve((size += chunk.length));
      return size;
    },
  };
  const opened = await openContractGateway(server, methods, handlers, {
    crossSite: false,
    maxUploadBytes: 1e7,
  });
  return { ...opened, signal, arrived, url: await startNginx(block, opened.url) };
}

describe.skipIf(!hasNginx && process.env.CI !== 'true')('behind nginx', () => {
  describe.each(Object.keys(BLOCKS))('with the %s', (name) => {
    test.each(['*/*', 'application/x-ndjson', 'text/event-stream'])(
      'a stream of %s arrives as it is written, and leaving cancels it',
      async (accept) => {
        const { url, signal } = await start(BLOCKS[name]);
        const response = await open(url, '/api/q/tail', { headers: { accept } });
        await once(response, 'data');
        response.destroy();
        await aborted(await signal);
      },
    );
  });

  test('with the defaults, files over HTTP/1.0 are reported once', async () => {
    const { url, caller } = await start(BLOCKS.defaults);
    for (const path of ['/api/q/tail', '/api/q/tail']) (await open(url, path)).destroy();
    expect(caller.errors).toMatchObject([{ message: expect.stringContaining('proxy_http_version 1.1') }]);
  });

  test("with the manual's block, a download whose gateway dies is seen to be cut", async () => {
    const { url, http, caller } = await start(BLOCKS.manual);
    const response = await open(url, '/api/q/tail');
    http.closeAllConnections();
    await expect(read(response)).rejects.toThrow('aborted');
    expect(caller.errors).toEqual([]);
  });

  test("with the manual's block, a large upload from the site's own page streams in", async () => {
    const { url, arrived } = await start(BLOCKS.manual);
    const { outgoing, response } = begin(url, '/api/q/store', { method: 'POST', headers: { origin: url } });
    outgoing.write(Buffer.alloc(1e6));
    await arrived;
    outgoing.end(Buffer.alloc(1e6));
    expect((await read(await response)).json()).toBe(2e6);
  });
});
