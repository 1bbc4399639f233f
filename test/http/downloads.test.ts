// What download tools and caches do with a contract's file.
import { execFile } from 'node:child_process';
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { bytes, stream, unary } from '../../src/contract/index.js';
import { read } from '../contract/support.js';
import { MODIFIED, openFiles } from '../support/files.js';
import { sharedServer } from '../support/harness.js';
import { openContractGateway } from '../support/http.js';
import { canTestWith } from '../support/installed.js';
import { aborted, counting, event } from '../support/streams.js';

const server = sharedServer();

const TEXT = '0123456789';
const EARLIER = 'Sat, 28 Feb 2026 12:00:00 GMT';

async function start(text = TEXT) {
  const files = await openFiles(server);
  files.put(Buffer.from(text));
  return files;
}

describe('HEAD', () => {
  test.each([TEXT, ''])('gives the headers that a GET of %j has', async (text) => {
    const { send } = await start(text);
    const [head, get] = [await send('file', { method: 'HEAD' }), await send('file')];
    expect([head.status, head.text, get.status, get.text]).toEqual([200, '', 200, text]);
    expect(head.headers).toMatchObject({
      'content-length': String(text.length),
      'content-type': 'application/pdf',
    });
    expect({ ...head.headers, date: '' }).toEqual({ ...get.headers, date: '' });
  });

  test('passes authorize as a GET, and says when there is no file', async () => {
    const authorize = vi.fn(({ headers }) => headers.cookie === 'ann');
    const { send } = await openFiles(server, { authorize });
    expect((await send('file', { method: 'HEAD' })).status).toBe(403);
    expect((await send('file', { method: 'HEAD', headers: { cookie: 'ann' } })).status).toBe(404);
    expect(authorize.mock.calls[0][1].method).toBe('GET');
  });

  test('cancels the handler at its first bytes, which is no error', async () => {
    const signal = event();
    const endless = (_input, ctx) => (signal.resolve(ctx.signal), counting(() => Buffer.alloc(1000)));
    const methods = { endless: stream({ item: bytes, idempotent: true }) };
    const { send, caller, host } = await openContractGateway(server, methods, { endless });
    expect((await send('endless', { method: 'HEAD' })).status).toBe(200);
    await aborted(await signal);
    expect([...caller.errors, ...host.errors]).toEqual([]);
  });

  test('runs nothing but a file that GET could fetch', async () => {
    const handler = vi.fn();
    const methods = { once: stream({ item: bytes }), get: unary({ idempotent: true }) };
    const { send } = await openContractGateway(server, methods, { once: handler, get: handler });
    for (const [path, allow] of Object.entries({
      once: 'POST',
      get: 'GET, POST',
      '0/get': expect.any(String),
    }))
      expect(await send(path, { method: 'HEAD' })).toMatchObject({ status: 405, headers: { allow } });
    expect(handler).not.toHaveBeenCalled();
  });
});

test('a conditional request is judged by the version that the handler names', async () => {
  const { send, post } = await start();
  const range = 'bytes=6-';
  const changed = expect.stringContaining('the file has changed');
  for (const [headers, status, text] of [
    [{ 'if-none-match': '"1"' }, 304, ''],
    [{ 'if-none-match': '"a,b", W/"1"' }, 304, ''],
    [{ 'if-none-match': '"0"', 'if-modified-since': MODIFIED }, 200, TEXT],
    [{ 'if-modified-since': MODIFIED }, 304, ''],
    [{ 'if-modified-since': EARLIER }, 200, TEXT],
    [{ 'if-modified-since': 'never' }, 200, TEXT],
    [{ range, 'if-range': '"1"' }, 206, '6789'],
    [{ range, 'if-range': MODIFIED }, 206, '6789'],
    [{ range, 'if-range': '"0"' }, 412, changed],
    [{ range, 'if-range': EARLIER }, 412, changed],
    [{ 'if-range': '"0"' }, 200, TEXT],
    [{ range, 'if-match': '"1"' }, 206, '6789'],
    [{ range, 'if-match': 'W/"1"' }, 412, changed],
    [{ 'if-match': '*', 'if-unmodified-since': EARLIER }, 200, TEXT],
    [{ 'if-unmodified-since': EARLIER }, 412, changed],
  ])
    expect(await send('file', { headers }), JSON.stringify(headers)).toMatchObject({ status, text });
  expect((await send('file', { headers: { 'if-none-match': '"1"' } })).headers.etag).toBe('"1"');
  expect((await send('file?input=%22whole%22', { headers: { range, 'if-range': '"0"' } })).text).toBe(TEXT);
  expect((await post('file', undefined, { 'if-none-match': '"1"' })).text).toBe(TEXT);
});

test.each([TEXT, ''])('the typed client learns the name and type of a file of %j', async (text) => {
  const { client, send } = await start(text);
  const onHeaders = vi.fn();
  const { items } = await read(client.file(undefined, { onHeaders }));
  expect(Buffer.concat(items).toString()).toBe(text);
  const { headers } = await send('file');
  for (const name of ['content-type', 'content-disposition', 'content-length', 'etag'])
    expect(onHeaders.mock.calls[0][0].get(name)).toBe(headers[name]);
});

const hasCurl = process.env.PATH.split(delimiter).some((folder) => existsSync(join(folder, 'curl')));

describe.runIf(canTestWith('curl', hasCurl, 'put it on the PATH'))('curl', () => {
  async function startCurl(text?) {
    const { url } = await start(text);
    const cwd = mkdtempSync(join(tmpdir(), 'ibus-curl-'));
    onTestFinished(() => rmSync(cwd, { recursive: true }));
    const curl = (flags, path = 'file') =>
      promisify(execFile)('curl', ['--noproxy', '*', '-sS', ...flags, `${url}/api/q/${path}`], { cwd });
    return { cwd, curl, saved: join(cwd, 'report.pdf') };
  }

  test.each([TEXT, ''])('-OJ saves %j under its ASCII name', async (text) => {
    const { cwd, curl, saved } = await startCurl(text);
    await curl(['-OJ']);
    expect([readdirSync(cwd), readFileSync(saved, 'utf8')]).toEqual([['report.pdf'], text]);
  });

  test.each(['0123', TEXT])('-C - completes %j', async (part) => {
    const { curl, saved } = await startCurl();
    writeFileSync(saved, part);
    await curl(['-C', '-', '-o', saved]);
    expect(readFileSync(saved, 'utf8')).toBe(TEXT);
  });

  test('-C - gives up, and keeps its part, if the handler knows no ranges', async () => {
    const { curl, saved } = await startCurl();
    writeFileSync(saved, '0123');
    await expect(curl(['-C', '-', '-o', saved], 'file?input=%22whole%22')).rejects.toMatchObject({
      code: 33,
    });
    expect(readFileSync(saved, 'utf8')).toBe('0123');
  });
});
