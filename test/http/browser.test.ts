import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';
import { expect, onTestFinished, test } from 'vitest';
import { startProcess } from '../support/cli.js';
import { canTestWith } from '../support/installed.js';

const executablePath = [
  process.env.CHROMIUM_BIN,
  ...process.env.PATH.split(delimiter).flatMap((folder) =>
    ['chromium', 'chromium-browser', 'google-chrome'].map((name) => join(folder, name)),
  ),
].find((path) => path && existsSync(path));

test.runIf(canTestWith('Chromium', executablePath, 'put it on the PATH or set CHROMIUM_BIN'))(
  'the example page shows rows as they come, then the end or the error, and Stop reaches the handler',
  async () => {
    const example = startProcess(process.execPath, ['--import', 'tsx', 'examples/gateway/main.ts']);
    // An orderly end, so that the example stops its own NATS server.
    onTestFinished(async () => void (example.child.kill(), await example.exited));
    const [url] = await example.printed(/http:\S+/);

    const browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] });
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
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
  },
  90_000,
);
