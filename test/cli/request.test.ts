import { describe, expect, test } from 'vitest';
import { StatusError } from '../../src/index.js';
import {
  callIbus,
  failure,
  HAS_TERMINAL,
  HOSTILE,
  jsonLines,
  runIbus,
  startIbus,
  startIbusOnTerminal,
  tempFile,
  UNSAFE,
} from '../support/cli.js';
import { MODES, openBus, openClient, openPair, sharedServer } from '../support/harness.js';
import { hanging } from '../support/services.js';
import { aborted, counting, event, range, streaming } from '../support/streams.js';

const server = sharedServer();
const command = (args) => ['request', 'q', '-s', server.url, '--wait', '20s', ...args];
const request = (args = [], options?) => runIbus(command(args), options);

const EVERY_BYTE = Buffer.from([0xef, 0xbb, 0xbf, ...range(256), 13, 10]);
const echo = (_ctx, sender, { body }) => sender.sendResponse({ statusCode: 200, data: body });
const whereAmI = (ctx, sender) => sender.sendJson(ctx.partition);

async function allKinds(_ctx, sender) {
  const out = sender.sendParallelResponse2();
  await out.objectSection('summary', [], { currency: 'EUR' });
  await out.sendArraySection(
    'orders',
    ['open', '7'],
    [Buffer.from('{\n\t"id": 9007199254740993\n}\n'), Buffer.from('a\nb')],
  );
  await out.sendMapSection('scans', [], [['front', Uint8Array.of(255, 0)]]);
  out.close();
}

describe('the request', () => {
  test('carries every flag', async () => {
    const seen = event();
    await openPair(server, (ctx, sender, received) => {
      seen.resolve(received);
      return whereAmI(ctx, sender);
    });
    const flags =
      '--wsid=-9007199254740993 -X put -q a=1 -q a=x=y --attachment scan=17 --extra App="shop" -d é';
    await request(['list', ...flags.split(' '), '-H', 'Link: http://a', '-H', '__proto__:b']);
    const received = await seen;
    expect(received).toMatchObject({
      ...{ wsid: -9007199254740993n, partitionNumber: 3, method: 'PUT', resource: 'list' },
      ...{ query: { a: ['1', 'x=y'] }, attachments: { scan: '17' }, extra: { App: 'shop' } },
    });
    expect(Object.entries(received.header)).toEqual([
      ['Link', ['http://a']],
      ['__proto__', ['b']],
    ]);
    expect(received.text()).toBe('é');
  });

  test('is a POST when it has a body, and leaves standard input alone unless told', async () => {
    await openPair(server, (_ctx, sender, { method }) => sender.sendJson(method));
    expect((await startIbus(command([])).exited).stdout).toBe('"GET"');
    expect((await request(['-d', ''])).stdout).toBe('"POST"');
  });

  test('takes a body from a file or standard input, and both ways it passes byte for byte', async () => {
    await openPair(server, echo);
    const body = Buffer.concat(Array(2000).fill(EVERY_BYTE));
    for (const { code, bytes } of [
      await request(['-f', tempFile(body)]),
      await request(['-f', '-'], { input: body }),
    ])
      expect([code, bytes.equals(body)]).toEqual([0, true]);
  });

  test('finds the partition count and the wire through discovery, whatever the service is called', async () => {
    const other = await openBus({ servers: server.url, queues: { other: 3 } });
    await other.serve({ queue: 'other', handler: whereAmI });
    await openPair(server, whereAmI, { queues: { q: 10 }, wire: 'leading', serve: { name: 'shop' } });
    expect(await request(['--wsid', '27'])).toMatchObject({ code: 0, stdout: '7' });
    expect(await request(['--partition', '10'])).toMatchObject(failure(2, /from 0 to 9/));
  });

  test('with --partition asks no discovery, and still reads a service on the leading wire', async () => {
    await openPair(server, (ctx, sender, { resource }) => (resource ? allKinds : whereAmI)(ctx, sender), {
      wire: 'leading',
    });
    const nc = await openClient(server);
    const asked = nc.subscribe('$SRV.>', { callback: () => {} });
    await nc.flush();
    expect(await request(['-p', '2'])).toMatchObject({ code: 0, stdout: '2' });
    expect(jsonLines((await request(['rows', '-p', '2'])).stdout)).toHaveLength(4);
    expect(await request(['-p', '2', '--wire', 'trailing'])).toMatchObject(
      failure(8, /valid on the leading wire/),
    );
    await nc.flush();
    expect(asked.getReceived()).toBe(0);
  });

  test('says what to pass when nobody answers discovery', async () => {
    await openPair(server, whereAmI, { extended: false, serve: { discovery: false } });
    expect(await request(['-w', '7'])).toMatchObject(
      failure(2, /Go services never do; pass --partitions <count> or --partition/),
    );
    expect((await request(['-w', '7', '--partitions', '4'])).stdout).toBe('3');
    expect((await request(['-w', '7', '--partition', '2'])).stdout).toBe('2');
    expect((await request()).stdout).toBe('0');
  });
});

describe('in a pipe', () => {
  test.each(Object.keys(MODES))('a %s stream is NDJSON that keeps every digit and byte', async (mode) => {
    await openPair(server, allKinds, MODES[mode]);
    expect((await request()).stdout.split('\n')).toEqual([
      '{"kind":"object","section":0,"type":"summary","path":[],"value":{"currency":"EUR"}}',
      '{"kind":"array","section":1,"type":"orders","path":["open","7"],"value":{"id": 9007199254740993}}',
      '{"kind":"array","section":1,"type":"orders","path":["open","7"],"text":"a\\nb"}',
      '{"kind":"map","section":2,"type":"scans","path":[],"name":"front","base64":"/wA="}',
      '',
    ]);
  });

  test('--raw joins the bytes of the elements, and --json wraps a response', async () => {
    await openPair(server, (ctx, sender, received) =>
      received.resource ? streaming(() => [EVERY_BYTE, EVERY_BYTE])(ctx, sender) : sender.sendJson([1], 201),
    );
    expect((await request(['chunks', '--raw'])).bytes).toEqual(Buffer.concat([EVERY_BYTE, EVERY_BYTE]));
    expect(jsonLines((await request(['--json'])).stdout)).toEqual([
      { kind: 'response', statusCode: 201, contentType: 'application/json', value: [1] },
    ]);
  });

  test('a reader that pauses holds the handler back, and then gets everything', async () => {
    const total = 20_000;
    const held = event();
    await openPair(server, async (_ctx, sender) => {
      const out = sender.sendParallelResponse2();
      out.startArraySection('rows');
      for (const id of range(total)) {
        const stall = setTimeout(() => held.resolve(id), 500);
        await out.sendElement('', { id, pad: 'x'.repeat(1000) });
        clearTimeout(stall);
      }
      held.resolve(total);
      out.close();
    });
    const { child, exited } = startIbus(command([]));
    child.stdout.pause();
    expect(await held).toBeLessThan(total / 4);
    child.stdout.resume();
    const { code, stdout } = await exited;
    expect([code, jsonLines(stdout).map(({ value }) => value.id)]).toEqual([0, range(total)]);
  });

  test('escapes in the text of a peer become those of JSON', async () => {
    await openPair(server, async (_ctx, sender) => {
      const out = sender.sendParallelResponse2();
      await out.sendMapSection(HOSTILE, [HOSTILE], [[HOSTILE, HOSTILE]]);
      out.close(new StatusError(409, HOSTILE));
    });
    const { stdout, stderr } = await request();
    expect(stdout + stderr).not.toMatch(UNSAFE);
    expect(jsonLines(stdout)).toEqual([
      { kind: 'map', section: 0, type: HOSTILE, path: [HOSTILE], name: HOSTILE, value: HOSTILE },
      { kind: 'error', code: 'REMOTE', status: 409, message: HOSTILE },
    ]);
  });
});

describe.skipIf(!HAS_TERMINAL)('on a terminal', () => {
  const screen = async (args = []) =>
    (await startIbusOnTerminal(command(args)).exited).stdout.replaceAll('\r\n', '\n');

  test('sections are laid out for reading', async () => {
    await openPair(server, allKinds);
    expect((await screen()).split('\n')).toEqual([
      ...['object "summary"', '  {"currency":"EUR"}'],
      ...['array "orders" /open/7', '  {', '    \t"id": 9007199254740993', '    }', '  a', '    b'],
      ...['map "scans"', '  front: (2 bytes that are not text)', ''],
    ]);
  });

  test.each(['response', 'stream', 'response --raw', 'stream --raw'])(
    'a hostile %s cannot steer it',
    async (args) => {
      await openPair(server, async (_ctx, sender, { resource }) => {
        const data = Buffer.from(HOSTILE);
        if (resource === 'response')
          return sender.sendResponse({ statusCode: 500, contentType: `text/plain${HOSTILE}`, data });
        const out = sender.sendParallelResponse2();
        await out.sendMapSection(HOSTILE, [HOSTILE], [[HOSTILE, data]]);
        out.close(HOSTILE);
      });
      const text = (await request(args.split(' '), { terminal: true })).stdout;
      expect(text).toContain('\\u001b[2J');
      expect(text).not.toMatch(UNSAFE);
    },
  );

  test('an element shows as it comes, and Ctrl-C cancels', async () => {
    const { handler, left } = hanging();
    await openPair(server, handler);
    const { child, printed, exited } = startIbusOnTerminal(command(['stream']));
    await printed(/ {2}1\r\n/);
    child.stdin.write('\x03');
    expect([(await left).code, (await exited).code]).toEqual(['NO_CONSUMER', 130]);
  });
});

describe("the answer's headers", () => {
  const headers = [
    ['ETag', '"7"'],
    ['Set-Cookie', 'a=1'],
    ['Set-Cookie', 'b=2'],
  ];
  const LINES = 'etag: "7"\nset-cookie: a=1\nset-cookie: b=2\n\n';
  const RECORD = { etag: '"7"', 'set-cookie': ['a=1', 'b=2'] };
  const handler = (_ctx, sender, { resource }) =>
    resource
      ? sender.stream((out) => out.sendArraySection('rows', [], [1]), { headers })
      : sender.sendResponse({ statusCode: 200, contentType: 'text/plain', data: 'hi', headers });

  test('stay out of a pipe, unless they are asked for or have a place in its JSON', async () => {
    await openPair(server, handler);
    const printed = async (...args) => (await request(args)).stdout;
    expect([await printed(), await printed('-i')]).toEqual(['hi', `200 text/plain\n${LINES}hi`]);
    expect(jsonLines(await printed('--json'))).toMatchObject([{ headers: RECORD, text: 'hi' }]);
    expect(jsonLines(await printed('rows'))).toMatchObject([{ value: 1 }]);
    expect(jsonLines(await printed('rows', '-i'))).toMatchObject([
      { kind: 'headers', headers: RECORD },
      { value: 1 },
    ]);
    expect(await printed('rows', '-i', '--raw')).toBe(`${LINES}1`);
  });

  test('show on a terminal', async () => {
    await openPair(server, handler);
    expect((await request([], { terminal: true })).stdout).toBe(`200 text/plain\n${LINES}hi\n`);
    expect((await request(['rows'], { terminal: true })).stdout).toBe(`${LINES}array "rows"\n  1\n`);
  });
});

describe('cancelling', () => {
  test.each([
    ['SIGINT', 'stream', 130],
    ['SIGINT', 'wait', 130],
    ['SIGTERM', 'stream', 143],
  ])('%s during a %s tells the handler', async (signal, resource, code) => {
    const { handler, started, left } = hanging();
    await openPair(server, handler);
    const { child, printed, exited } = startIbus(command([resource]));
    await (resource === 'stream' ? printed(/"value":1/) : started);
    child.kill(signal);
    expect(await left).toMatchObject({ code: 'NO_CONSUMER' });
    expect(await exited).toMatchObject({ code, stderr: '' });
  });

  test.each([
    ['a closed pipe', 141, (child) => child.stdout.destroy()],
    [
      'SIGINT while the reader has stalled',
      130,
      (child) => child.once('exit', () => child.stdout.resume()).kill('SIGINT'),
    ],
  ])('%s ends an endless stream', async (_name, code, end) => {
    const left = event();
    const source = (ctx) => {
      left.resolve(aborted(ctx.signal));
      return counting();
    };
    await openPair(server, streaming(source));
    const { child, printed, exited } = startIbus(command([]));
    await printed(/"value":1/);
    child.stdout.pause();
    end(child);
    expect(await left).toMatchObject({ code: 'NO_CONSUMER' });
    expect(await exited).toMatchObject({ code, stderr: '' });
  });
});

describe('exit codes', () => {
  test('1 for a response of 400 or above, whose body is still printed', async () => {
    await openPair(server, () => Promise.reject(new StatusError(404, 'no such order')));
    expect(await request()).toMatchObject({
      ...failure(1, /answered 404: no such order/),
      stdout: 'no such order',
    });
  });

  test('5 for nobody, 6 for a timeout, 9 for too large a body', async () => {
    expect(await request()).toMatchObject(failure(5, /nobody serves q0/));
    await openPair(server, hanging().handler, { extended: false });
    for (const flag of ['--timeout', '--idle-timeout'])
      expect(await request([flag, '50ms'])).toMatchObject(
        failure(6, /Timeout expired \(queue q, partition 0, after \d+ ms\)/),
      );
    expect(await request(['-f', '-'], { input: Buffer.alloc(1 << 20) })).toMatchObject(
      failure(9, /max_payload/),
    );
    expect(await request(['-f', '-'], { input: Buffer.alloc(65 << 20) })).toMatchObject(failure(9, /64 MiB/));
  });

  test('7 when the service stops in mid-stream', async () => {
    const { service } = await openPair(server, hanging().handler);
    const { printed, exited } = callIbus(command(['stream']));
    await printed(/"value":1/);
    await service.stop({ graceMs: 0 });
    const result = await exited;
    expect(result).toMatchObject(failure(7, /the service stopped/));
    expect(jsonLines(result.stdout).at(-1)).toMatchObject({ kind: 'error', code: 'CLOSED' });
  });

  test('8 for an answer that is no packet', async () => {
    const nc = await openClient(server);
    nc.subscribe('q0', { callback: (_error, message) => message.respond('hello') });
    await nc.flush();
    expect(await request()).toMatchObject(failure(8, /no packet of the trailing wire/));
  });
});
