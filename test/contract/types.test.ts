import { resolve } from 'node:path';
import ts from 'typescript';
import { beforeAll, describe, expect, test } from 'vitest';
import { range } from '../support/streams.js';

const LIBRARIES = {
  zod: `import { z } from 'zod';
    const Ref = z.object({ id: z.number() });
    const Order = z.object({ id: z.number(), at: z.string().transform((text) => new Date(text)) });
    const Total = z.object({ count: z.number() }).nullable();
    const WithDate = z.object({ list: z.array(z.object({ at: z.date() })) });
    const Big = z.bigint();
    const Position = z.number();`,
  valibot: `import * as v from 'valibot';
    const Ref = v.object({ id: v.number() });
    const Order = v.object({ id: v.number(), at: v.pipe(v.string(), v.transform((text) => new Date(text))) });
    const Total = v.nullable(v.object({ count: v.number() }));
    const WithDate = v.object({ list: v.array(v.object({ at: v.date() })) });
    const Big = v.bigint();
    const Position = v.number();`,
  arktype: `import { type } from 'arktype';
    const Ref = type({ id: 'number' });
    const Order = type({ id: 'number', at: 'string.date.parse' });
    const Total = type({ count: 'number' }).or('null');
    const WithDate = type({ list: type({ at: 'Date' }).array() });
    const Big = type('bigint');
    const Position = type('number');`,
};

const IMPORTS = `
  import type { Observable } from 'rxjs';
  import type { Bus } from '../../src/bus/bus.js';
  import { batch, bytes, checkpoint, createClient, defineContract, isDeclaredError, serveContract, stream, typed, unary, type Handlers, type MethodContext, type Middleware, type Schema, type ServerContext } from '../../src/contract/index.js';
  declare const bus: Bus;
  type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
  declare function is<Expected>(): <Actual>(value: Actual, ...proof: Same<Actual, Expected> extends true ? [] : [never]) => void;`;

const FEEDS = `
  const feed = defineContract({
    queue: 'feed',
    methods: {
      list: stream({ input: Ref, item: Order, cursor: (order) => [order.at.toISOString(), order.id] }),
      watch: stream({ item: Ref, cursor: (ref) => ref.id, meta: { role: 'staff' } }),
    },
  });
  await serveContract(bus, feed, {
    use: [(ctx, next) => (is<'staff' | undefined>()(ctx.meta.role), is<unknown>()(ctx.input), next())],
    handlers: {
      *list(_input, ctx) {
        is<[string, number] | undefined>()(ctx.cursor);
        yield checkpoint(['2020', ctx.delivered]);
      },
      async *watch(_input, ctx) {
        yield checkpoint(ctx.cursor ?? 0);
        yield* createClient(bus, feed).watch(undefined, { parent: ctx, headers: async () => ({ a: 'b' }) });
      },
    },
  });
  createClient(bus, feed, { use: [(ctx, next) => (ctx.meta.role?.length, next())] }).list({ id: 1 }, { cursor: ['a', 1] });
  declare const older: { use: Middleware<ServerContext>; ctx: MethodContext };
  is<string | number | undefined>()(older.ctx.cursor);
  const page = <Row extends Schema>(item: Row) => stream({ item });
  const unchecked = <Row,>() => unary({ output: typed<Row>() });
  const inline = createClient(bus, defineContract({ queue: 'q', methods: { page: page(Ref), one: unchecked<string>(), ping: unary() } }));
  for await (const ref of inline.page()) is<number>()(ref.id);
  is<string>()(await inline.one());
  await inline.ping();
  await serveContract(bus, defineContract({ queue: 'q', methods: { ping: unary() } }), { use: [older.use], handlers: { ping() {} } });`;

const SOUND = `
  const orders = defineContract({
    queue: 'orders',
    methods: {
      get: unary({ input: Ref, output: Order, key: (ref) => ref.id, errors: { NOT_FOUND: { status: 404, data: Ref }, BUSY: { status: 503 } } }),
      load: unary({ output: Total, upload: true }),
      list: stream({ input: Ref, item: Order, cursor: (order) => order.at.getTime() }),
      report: stream({ sections: { total: Total, orders: Order, file: bytes } }),
      ping: unary(),
    },
  });
  const row = { id: 1, at: '2020-01-01' };
  const handlers: Handlers<typeof orders> = { get: () => row, load: () => null, list: () => [row], report: () => [], ping() {} };
  await serveContract(bus, orders, {
    state: async (ctx) => ({ user: ctx.headers.get('user') }),
    use: [async (ctx, next) => { is<string | null>()(ctx.state.user); await next(); }],
    limits: { list: 4 },
    version: '1.0.0',
    handlers: {
      async get({ id }, ctx) {
        is<number>()(id);
        is<string | null>()(ctx.state.user);
        is<undefined>()(ctx.upload);
        if (id < 0) throw ctx.error('NOT_FOUND', { id });
        if (id > 9) throw ctx.error('BUSY');
        return row;
      },
      async load(_input, ctx) { for await (const chunk of ctx.upload) return { count: chunk.length }; return null; },
      async *list(_input, ctx) { is<number | undefined>()(ctx.cursor); yield row; yield batch([row]); },
      async *report() {
        yield { section: 'total', value: null };
        yield { section: 'orders', value: batch([row]) };
        yield batch([{ section: 'file', value: new Uint8Array() }]);
      },
      ping: () => 'pong',
    },
  });
  const client = createClient(bus, orders, { headers: { a: 'b' }, use: [(ctx, next) => (ctx.headers.set('a', ctx.method), next())] });
  is<Date>()((await client.get({ id: 1 }, 500)).at);
  is<string>()((await createClient(bus, orders, { validate: false }).get({ id: 1 })).at);
  is<unknown>()(await client.ping());
  await client.load(undefined, { upload: [new Uint8Array()] });
  const observable: Observable<{ at: Date }> = client.list({ id: 1 }, { cursor: 5 });
  for await (const item of client.report()) if (item.section === 'orders') is<Date>()(item.value.at);
  declare const error: unknown;
  if (isDeclaredError(error, orders.methods.get, 'NOT_FOUND')) is<number>()(error.data.id);
  if (isDeclaredError(error, orders.methods.get)) { is<'NOT_FOUND' | 'BUSY'>()(error.code); if (error.code === 'NOT_FOUND') is<number>()(error.data.id); }
  interface Tree { name?: string; children: readonly Tree[]; pair: [number, null]; rest: Record<string, unknown> }
  type Json = string | Json[] | { [key: string]: Json };
  stream({ item: Order, cursor: (order) => order.id, cursorSchema: Position });
  unary({ input: typed<Tree>(), output: typed<Json>() });
  unary({ input: typed<void>(), output: typed<any>() });`;

const serving = (handler) => `void serveContract(bus, orders, { handlers: { ...handlers, ${handler} } });`;
const CANNOT_TRAVEL = /JSON cannot carry a Date, bigint/;

const MISTAKES: [name: string, code: string, message: RegExp][] = [
  [
    'a missing handler',
    'void serveContract(bus, orders, { handlers: { get: () => row, load: () => null, report: () => [], ping() {} } });',
    /^Property 'list' is missing/,
  ],
  ['an unknown handler', serving('lost() {}'), /'lost' does not exist/],
  ['a wrong input', "void client.get({ id: 'seven' });", /^Type 'string' is not assignable to type 'number'/],
  ['a missing input', 'void client.get();', /^Expected 1-2 arguments/],
  [
    'a wrong output',
    serving('get: () => ({ id: 1, at: new Date() })'),
    /Type 'Date' is not assignable to type 'string'/,
  ],
  [
    'an undeclared error code',
    serving("get(_, ctx) { throw ctx.error('GONE'); }"),
    /'"GONE"' is not assignable to parameter of type '"NOT_FOUND" \| "BUSY"'/,
  ],
  [
    'an error code where none is declared',
    serving("ping(_, ctx) { throw ctx.error('GONE'); }"),
    /'"GONE"' is not assignable/,
  ],
  [
    'an error without its data',
    serving("get(_, ctx) { throw ctx.error('NOT_FOUND'); }"),
    /^Expected 2 arguments/,
  ],
  [
    'narrowing to an undeclared code',
    "isDeclaredError(error, orders.methods.get, 'GONE');",
    /'"GONE"' is not assignable/,
  ],
  [
    'a wrong section',
    serving("async *report() { yield { section: 'sum', value: null }; }"),
    /Type '"sum"' is not assignable to type .*"total"/,
  ],
  [
    'a value of another section',
    serving("report: () => [{ section: 'orders', value: null }]"),
    /'null' is not assignable/,
  ],
  ['a wrong item in a batch', serving('list: () => [batch([{ id: 1 }])]'), /Property 'at' is missing/],
  [
    'a limit for an unknown method',
    'void serveContract(bus, orders, { limits: { lost: 1 }, handlers });',
    /'lost' does not exist/,
  ],
  ['a missing upload', 'void client.load(undefined, {});', /Property 'upload' is missing/],
  [
    'an upload that is not declared',
    'void client.get({ id: 1 }, { upload: [] });',
    /'upload' does not exist/,
  ],
  [
    'a cursor of the wrong type',
    "client.list({ id: 1 }, { cursor: 'a' });",
    /'string' is not assignable to type 'number'/,
  ],
  ['a cursor on a unary method', 'unary({ output: Order, cursor: () => 1 });', /'cursor' does not exist/],
  [
    'a cursor that is a Date',
    'stream({ item: Order, cursor: (order) => order.at });',
    /'Date' is not assignable to type 'Cursor'/,
  ],
  [
    'a cursor that its schema refuses',
    'stream({ cursor: () => `a`, cursorSchema: Position });',
    /is not assignable/,
  ],
  ['a Date deep in an output', 'unary({ output: WithDate });', CANNOT_TRAVEL],
  ['a bigint as an input', 'unary({ input: Big });', CANNOT_TRAVEL],
  ['a Date in a section', 'stream({ sections: { a: WithDate } });', CANNOT_TRAVEL],
  ['a Date in an error', 'unary({ errors: { A: { status: 400, data: WithDate } } });', CANNOT_TRAVEL],
  [
    'an optional Map without validation',
    'stream({ item: typed<{ a?: Map<string, number> }>() });',
    CANNOT_TRAVEL,
  ],
];

const LARGE = `${IMPORTS}
  import { z } from 'zod';
  const large = defineContract({ queue: 'large', methods: { ${range(200).map((n) => {
    const common = `input: z.object({ in${n}: z.number() }), errors: { E${n}: { status: 400 } }`;
    const schema = `z.object({ out${n}: z.number(), tags: z.array(z.string()) })`;
    return n % 2
      ? `m${n}: unary({ ${common}, output: ${schema} })`
      : `m${n}: stream({ ${common}, item: ${schema}, cursor: (item) => item.out${n} })`;
  })} } });
  void serveContract(bus, large, { state: () => 1, handlers: { ${range(200).map((n) => {
    const value = `{ out${n}: input.in${n} + ctx.state, tags: [] }`;
    return n % 2 ? `m${n}: async (input, ctx) => (${value})` : `async *m${n}(input, ctx) { yield ${value}; }`;
  })} } });
  const client = createClient(bus, large);
  ${range(200)
    .map((n) => `void client.m${n}({ in${n}: 1 });`)
    .join('\n')}`;

const pathOf = (name) => resolve(import.meta.dirname, `${name}.virtual.ts`);
const sources = new Map([[pathOf('large'), LARGE]]);
for (const [name, schemas] of Object.entries(LIBRARIES))
  sources.set(pathOf(name), [IMPORTS, schemas, SOUND, FEEDS, ...MISTAKES.map(([, code]) => code)].join('\n'));

let program: ts.Program;
beforeAll(() => {
  const options = {
    strict: true,
    skipLibCheck: true,
    module: ts.ModuleKind.NodeNext,
    target: ts.ScriptTarget.ES2023,
    lib: ['lib.es2023.d.ts'],
    types: ['node'],
  };
  const host = ts.createCompilerHost(options);
  host.readFile = (path) => sources.get(path) ?? ts.sys.readFile(path);
  program = ts.createProgram([...sources.keys()], options, host);
});

/** Each message, with the line of source that it is about. */
function check(name) {
  const file = program.getSourceFile(pathOf(name));
  const lines = file.text.split('\n');
  return [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map(
    ({ start, messageText }) => ({
      line: lines[file.getLineAndCharacterOfPosition(start).line],
      message: ts.flattenDiagnosticMessageText(messageText, '\n'),
    }),
  );
}

describe.each(Object.keys(LIBRARIES))('with %s', (library) => {
  beforeAll(() => void check(library));

  test('a sound program compiles, and has the types that it expects', () => {
    expect(check(library).filter(({ line }) => !MISTAKES.some(([, code]) => code === line))).toEqual([]);
  });

  test.each(MISTAKES)(
    '%s gives one message, which ends in a short line that names it',
    (_name, code, message) => {
      const messages = check(library).flatMap((found) => (found.line === code ? found.message : []));

      expect(messages).toEqual([expect.stringMatching(message)]);
      expect(messages[0].split('\n').at(-1).length).toBeLessThan(700);
    },
  );
});

test('a contract of 200 methods, served and called, is cheap to check', () => {
  const before = program.getInstantiationCount();

  expect(check('large')).toEqual([]);

  expect(program.getInstantiationCount() - before).toBeLessThan(400_000);
}, 120_000);
