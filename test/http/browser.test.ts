import { existsSync, readFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { startTcpProxy } from '../../dev/tcp-proxy.js';
import { bundle } from '../support/bundle.js';
import { startIbus, startProcess } from '../support/cli.js';
import { NAME, openFiles } from '../support/files.js';
import { ownServer } from '../support/harness.js';
import { listen } from '../support/http.js';
import { canTestWith } from '../support/installed.js';
import { range } from '../support/streams.js';

const executablePath = [
  process.env.CHROMIUM_BIN,
  ...process.env.PATH.split(delimiter).flatMap((folder) =>
    ['chromium', 'chromium-browser', 'google-chrome'].map((name) => join(folder, name)),
  ),
].find((path) => path && existsSync(path));

/** Reads each stream of the fixture's contract, and keeps what it has seen in `window.seen`. */
const FEED_PAGE = `
  import { createHttpClient } from 'ibus-nats/contract';
  import { feed } from '../fixtures/gateway/feed.js';

  const url = new URLSearchParams(location.search).get('gateway');
  const client = (window.client = createHttpClient(feed, { url }));
  const seen = (window.seen = { client: [], rows: [], once: [] });
  window.sources = ['rows', 'once'].map((name) => {
    const source = new EventSource(url + '/feed/' + name + '?input={"total":50}');
    source.onmessage = ({ data }) => seen[name].push(JSON.parse(data).id);
    source.addEventListener('end', () => seen[name].push('end'));
    source.onerror = ({ data }) => name === 'once' && data && seen.once.push(JSON.parse(data).error.code);
    return source;
  });
  for await (const { id } of client.rows({ total: 50 })) seen.client.push(id);
  seen.client.push('end');
`;

/** Sends the file that the user picks, and shows the answer. */
const UPLOAD_PAGE = `
  import { createHttpClient, defineContract, unary } from 'ibus-nats/contract';

  const contract = defineContract({ queue: 'q', partitions: 4, methods: { store: unary({ upload: true }) } });
  const client = createHttpClient(contract, { url: '/api' });
  document.querySelector('input').onchange = async ({ target: { files: [file] } }) => {
    const stored = client.store({ name: file.name, type: file.type }, { upload: file });
    document.querySelector('output').value = await stored.catch((error) => error.code);
  };
`;

/** Silence as a WAV file, which needs no codec: 16-bit mono at 48 kHz. */
function recording(seconds) {
  const file = Buffer.alloc(44 + seconds * 96_000);
  file.write('RIFF....WAVEfmt ....................data');
  const numbers = {
    4: file.length - 8,
    16: 16,
    20: 0x10001,
    24: 48_000,
    28: 96_000,
    32: 0x100002,
    40: file.length - 44,
  };
  for (const [offset, value] of Object.entries(numbers)) file.writeUInt32LE(value, Number(offset));
  return file;
}

describe.runIf(canTestWith('Chromium', executablePath, 'put it on the PATH or set CHROMIUM_BIN'))(
  'in Chromium',
  () => {
    let browser;
    beforeAll(async () => {
      browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] });
    });
    afterAll(() => browser?.close());

    async function openPage() {
      const page = await browser.newPage();
      onTestFinished(() => page.close());
      return page;
    }

    /** A page of this HTML, on the origin of a gateway that keeps files. */
    async function openFilePage(html) {
      const files = await openFiles(await ownServer());
      const site = await listen((request, response) =>
        files.gateway(request, response, () => response.setHeader('Content-Type', 'text/html').end(html)),
      );
      const page = await openPage();
      await page.goto(site.url);
      return { ...files, page };
    }

    test.each([3_000_000, 0])(
      'a file of %i bytes goes up from an <input>, and comes down under its name',
      async (size) => {
        const script = `<script type="module">${await bundle(UPLOAD_PAGE)}</script>`;
        const { page } = await openFilePage(
          `<input type="file"><output></output><a href="/api/q/file">Save</a>${script}`,
        );
        const buffer = Buffer.alloc(size, 'é\0\r\n');
        await page.setInputFiles('input', { name: NAME, mimeType: 'application/pdf', buffer });
        expect(await page.locator('output:not(:empty)').textContent()).toBe(String(size));
        const [download] = await Promise.all([page.waitForEvent('download'), page.click('a')]);
        expect(download.suggestedFilename()).toBe(NAME);
        expect(readFileSync(await download.path()).equals(buffer)).toBe(true);
      },
    );

    test('a <video> seeks by asking for a range', async () => {
      const { page, put, requests } = await openFilePage('<video preload="metadata"></video>');
      put(recording(600), 'audio/wav');
      const position = await page.locator('video').evaluate(async (video) => {
        const next = (name) =>
          new Promise((resolve, reject) => Object.assign(video, { [name]: resolve, onerror: reject }));
        video.src = '/api/q/file';
        await next('onloadedmetadata');
        video.currentTime = 590;
        await next('onseeked');
        return [video.currentTime, video.duration];
      });
      expect(position).toEqual([590, 600]);
      expect(requests.map((headers) => headers.get('range'))).toContainEqual(
        expect.stringMatching(/^bytes=5\d{7}-/),
      );
    });

    test('a file that is asked for again comes from the cache, until it changes', async () => {
      const { page, put, requests } = await openFilePage('');
      const get = () => page.evaluate(async () => (await fetch('/api/q/file')).text());
      put(Buffer.from('old'));
      expect([await get(), await get()]).toEqual(['old', 'old']);
      expect(requests[1].get('if-none-match')).toBe('"1"');
      put(Buffer.from('new'));
      expect(await get()).toBe('new');
    });

    test('the example page shows rows as they come, then the end or the error, and Stop reaches the handler', async () => {
      const example = startProcess(process.execPath, ['--import', 'tsx', 'examples/gateway/main.ts'], {
        env: { NATS_URL: '' },
      });
      // An orderly end, so that the example stops its own NATS server.
      onTestFinished(async () => void (example.child.kill(), await example.exited));
      const [url] = await example.printed(/http:\S+/);

      const page = await openPage();
      const rows = page.locator('tbody tr');

      await page.goto(`${url}/?count=1000000`);
      await rows.nth(2).waitFor();
      expect(await page.getByRole('status').textContent()).toBe('Loading…');
      await page.click('#stop');
      await example.printed(/the handler stopped/);

      await page.goto(`${url}/?count=4`);
      await page.getByText('Done: 4 orders').waitFor();
      expect(await rows.first().locator('td').allTextContents()).toEqual(['1', 'Croissant', '2']);
      await page.click('#fail');
      await page.getByText('Failed: the database went away').waitFor();
      expect(await rows.count()).toBe(2);
    }, 90_000);

    test('a stream outlives its connection, its gateway and its service, and stops at its end', async () => {
      const nats = await ownServer();
      async function startService() {
        const service = startProcess(process.execPath, ['test/fixtures/gateway/feed-service.js', nats.url]);
        await service.printed(/serving/);
        return service;
      }
      async function startGateway() {
        const flags = [
          '--contract',
          'test/fixtures/gateway/feed.js',
          '--cors',
          '*',
          '--listen',
          '0',
          '--grace',
          '0s',
        ];
        const gateway = startIbus(['gateway', '-s', nats.url, ...flags]);
        const [, own] = await gateway.printed(/listening on http:.*:(\d+)/);
        return { ...gateway, port: Number(own) };
      }
      const [service, script, ...gateways] = await Promise.all([
        startService(),
        bundle(FEED_PAGE),
        ...range(3).map(startGateway),
      ]);
      let { port } = gateways[0];
      const proxy = await startTcpProxy(() => port);
      onTestFinished(() => proxy.close());
      const site = await listen((_request, response) =>
        response.setHeader('Content-Type', 'text/html').end(`<script type="module">${script}</script>`),
      );
      const page = await openPage();
      await page.goto(`${site.url}/?gateway=http://127.0.0.1:${new URL(proxy.url).port}/api`);
      async function advance(upTo) {
        await page.evaluate((upTo) => window.client.allow(upTo, 60_000), upTo);
        await page.waitForFunction(
          (upTo) => window.seen.client.length >= upTo && window.seen.rows.length >= upTo,
          upTo,
        );
      }

      await advance(10);
      await page.waitForFunction(() => window.seen.once.length === 10);
      proxy.cut();
      await advance(20);
      for (const [index, signal] of ['SIGKILL', 'SIGTERM'].entries()) {
        port = gateways[index + 1].port;
        gateways[index].child.kill(signal);
        await gateways[index].exited;
        await advance(30 + 10 * index);
      }
      service.child.kill('SIGKILL');
      await startService();
      await advance(50);

      const upload = () =>
        window.client.count(undefined, { upload: new Blob(['x'.repeat(100_000)]).stream() });
      expect(await page.evaluate(upload)).toBe(100_000);

      // The page never closes them itself.
      await page.waitForFunction(() =>
        window.sources.every((source) => source.readyState === EventSource.CLOSED),
      );
      const whole = [...range(50, 1), 'end'];
      expect(await page.evaluate(() => window.seen)).toEqual({
        client: whole,
        rows: whole,
        once: [...range(10, 1), 'RESUME_FAILED'],
      });
    }, 150_000);
  },
);
