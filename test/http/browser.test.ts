import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { startTcpProxy } from '../../dev/tcp-proxy.js';
import { bundle } from '../support/bundle.js';
import { startIbus, startProcess } from '../support/cli.js';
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

    test('the example page shows rows as they come, then the end or the error, and Stop reaches the handler', async () => {
      const example = startProcess(process.execPath, ['--import', 'tsx', 'examples/gateway/main.ts']);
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
