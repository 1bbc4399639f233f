import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parseHex } from '../../src/cli/hex.js';
import { MessageReader } from '../../src/cli/readings.js';
import { encodeClaim, encodeControl } from '../../src/codec/control.js';
import { encodePacket } from '../../src/codec/index.js';
import { failure, HOSTILE, jsonLines, runIbus, UNSAFE } from '../support/cli.js';
import { openClient, openPair, sharedServer } from '../support/harness.js';
import { drain, hex, streaming, unhex } from '../support/streams.js';

const server = sharedServer();
const recorded = JSON.parse(readFileSync(new URL('../fixtures/ibus-recorded.json', import.meta.url), 'utf8'));
const decode = (args, input = '') => runIbus(['decode', ...args], { input });

const RESPONSE = '0a746578742f706c61696ec800686900';
const EXPLAINED = 'trailing: response 200 "text/plain": hi (2 bytes)\n';

test('it explains a packet from operands, or from standard input as tools write it', async () => {
  const wrapped = RESPONSE.replace(/.{24}/g, '$&\r\n');
  expect(await decode(RESPONSE.match(/../g))).toMatchObject({ code: 0, stdout: EXPLAINED });
  for (const input of [wrapped, Buffer.from(`\ufeff${wrapped}`, 'utf16le'), `\ufeff${RESPONSE}`])
    expect((await decode([], input)).stdout).toBe(EXPLAINED);
});

test.each([
  '0aFF07',
  '0x0aff07',
  ' 0a ff\t07 ',
  '0a:ff:07',
  '0A-FF-07',
  '{0xa, 0xff, 0x7}',
  '"\\x0a\\xff\\x07"',
  '0aff  07',
])('%s is hex', (text) => expect(hex(parseHex(text))).toBe('0aff07'));

test.each([
  ['0a7', /odd number/],
  ['0 a', /odd number/],
  ['0g', /not hex/],
  ['00000000: 6162 6364  abcd', /offsets/],
  ['00000000  61 62 63 64  |abcd|', /offsets/],
  ['0000   61 62 63 64', /offsets/],
  ['000000 61 62 63 64', /offsets/],
  ['[10, 20, 30]', /decimal/],
])('%s is refused', (text, pattern) => expect(() => parseHex(text)).toThrow(pattern));

test('every packet that Go sent is read on its wire, without being told which', () => {
  for (const { packets } of recorded.exchanges) {
    for (const [wire, messages] of Object.entries(packets)) {
      const reader = new MessageReader(['trailing', 'leading'], false);
      for (const message of messages.filter((each) => each !== 'inbox'))
        expect(reader.read(unhex(message)).map(({ json }) => JSON.parse(json).wire)).toContain(wire);
    }
  }
});

test('bytes that fit both wires get both readings, unless one is named', async () => {
  expect((await decode(['014105'])).stdout).toBe(
    'trailing: element: \\u0001A (2 bytes)\nleading: close with error "A\\u0005"\n',
  );
  expect(jsonLines((await decode(['014105', '--wire', 'leading', '--json'])).stdout)).toEqual([
    { wire: 'leading', kind: 'close', error: 'A\x05' },
  ]);
});

test('--lines follows an exchange, and --in-map joins one midway', async () => {
  const packets = [
    { kind: 'map', type: 'prices', path: ['eu'], name: 'tea', data: '350' },
    { kind: 'element', name: 'coffee', data: '420' },
    { kind: 'close', error: '' },
  ].map((packet) => hex(encodePacket('trailing', packet)));
  expect(await decode([], packets.join('\n'))).toMatchObject(failure(2, /pass --lines/));
  expect(await decode([], `${packets[1]}\n${packets[2]}`)).toMatchObject(failure(2, /pass --lines/));
  expect((await decode(['--lines'], packets.join('\n'))).stdout.split('\n')).toEqual([
    'trailing: map section "prices" path ["eu"], element "tea": 350 (3 bytes)',
    'trailing: element "coffee": 420 (3 bytes)',
    'trailing: close',
    '',
  ]);
  expect(jsonLines((await decode(['--in-map', '--json', packets[1]])).stdout)).toEqual([
    { wire: 'trailing', kind: 'element', name: 'coffee', value: 420 },
  ]);
});

test('it explains a request of Go, with every digit of its WSID', async () => {
  const request = hex(Buffer.from(recorded.requests[2].payload.leading));
  expect((await decode([request])).stdout).toMatch(
    /^request DELETE .* partition 3, wsid 9223372036854775807\n {2}body: /,
  );
  expect(jsonLines((await decode([request, '--json'])).stdout)).toMatchObject([
    { kind: 'request', wsid: '9223372036854775807', resource: 'a<b>&"é', base64: 'AP/+' },
  ]);
});

test('it explains a live extended exchange, and a credit', async () => {
  const messages = [];
  const tap = await openClient(server);
  const { call } = await openPair(
    server,
    streaming(() => [1, 2]),
  );
  tap.subscribe('>', {
    callback: (_error, { subject, data }) => subject.startsWith('_IBUS') || messages.push(hex(data)),
  });
  await tap.flush();
  await drain((await call({ resource: 'list' })).sections);
  await tap.flush();
  const { stdout } = await decode(['--lines', '--wire', 'trailing', ...messages]);
  expect(stdout).toMatch(
    /^request GET "list".*\n {2}offer: .*\ntrailing: frame \d from \w{12}, window 1048576\n/,
  );
  expect(stdout.match(/^ {2}(array|element|close).*/gm)).toEqual([
    '  array section "rows" path [], element: 1 (1 bytes)',
    '  element: 2 (1 bytes)',
    '  close',
  ]);
  const credit = hex(encodeControl({ kind: 'credit', consumed: 4096, id: 'abc1' }));
  expect((await decode(['--control', credit])).stdout).toBe('credit for exchange "abc1", 4096 consumed\n');
});

test('it explains both directions of an upload, with the headers of its answer', async () => {
  const [toCaller, toHandler] = [[], []];
  const tap = await openClient(server);
  const { call } = await openPair(server, async (_ctx, sender, { upload }) => {
    for await (const data of upload) void data;
    await sender.sendResponse({ statusCode: 201, headers: { ETag: '7' } });
  });
  tap.subscribe('>', {
    callback: (_error, { subject, data }) =>
      (/^_IBUS\.q\.(?!p0$)/.test(subject) ? toHandler : toCaller).push(hex(data)),
  });
  await tap.flush();
  await call({ upload: ['hello'] }, { timeout: Infinity });
  await tap.flush();
  const answer = await decode(['--lines', '--wire', 'trailing', ...toCaller]);
  expect(answer.stdout).toMatch(
    /"upload":true.*: upload receipt .* headers \[\["etag","7"\]\]\n {2}response 201/s,
  );
  const kinds = jsonLines((await decode(['--lines', '--json', ...toCaller])).stdout).map(({ kind }) => kind);
  expect(kinds).toEqual(expect.arrayContaining(['request', 'upload-receipt', 'frame']));
  expect(await decode(['--lines', '--control', ...toHandler])).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/frame 0 .*element: hello/s),
  });
  const claim = encodeClaim({ instance: 'Xq3T0bLr8mZc', held: ['a'], unknown: [] });
  expect((await decode([hex(claim)])).stdout).toBe(
    'reply to a probe: Xq3T0bLr8mZc has exchanges ["a"], and does not know []\n',
  );
});

test('hostile bytes cannot steer the terminal, and bad ones have their exit codes', async () => {
  const packet = encodePacket('trailing', {
    kind: 'map',
    type: HOSTILE,
    path: [HOSTILE],
    name: HOSTILE,
    data: HOSTILE,
  });
  const broken = await decode([hex(Buffer.from(HOSTILE))]);
  expect(broken).toMatchObject(failure(8, /as trailing: .*as leading: /));
  for (const { stdout, stderr } of [
    broken,
    await decode([hex(packet)]),
    await decode([hex(packet), '--json']),
  ]) {
    expect(stdout + stderr).toContain('evil');
    expect(stdout + stderr).not.toMatch(UNSAFE);
  }
  expect(await decode([])).toMatchObject(failure(2, /give a packet in hex/));
});
