import { build } from 'esbuild';
import { expect, test, vi } from 'vitest';
import { z } from 'zod';
import {
  bytes,
  createClient,
  defineContract,
  RpcError,
  serveContract,
  stream,
  unary,
} from '../../src/contract/index.js';
import { createMemoryConnection } from '../../src/testing.js';
import { openBus } from '../support/harness.js';
import { failure, read } from './support.js';

const withMethods = (methods) => defineContract({ queue: 'q', partitions: 4, methods });
const refusal = (message) =>
  expect.objectContaining({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(message) });

test('a contract has one partition unless it says otherwise', () => {
  expect(defineContract({ queue: 'q', methods: {} }).queues).toEqual({ q: 1 });
  expect(defineContract({ queue: 'a.b', partitions: 16, methods: {} }).queues).toEqual({ 'a.b': 16 });
});

test.each([
  ...['then', 'constructor', '__proto__', 'toString', 'toJSON'].map((name) => [name, /reserved/]),
  ...['0', '42', '1.5', '1e3'].map((name) => [name, /numeric/]),
  ...['', '-1', 'two words', '$error', 'x'.repeat(300)].map((name) => [name, /use 1 to 63 letters/]),
])('the method name %.12s is refused', (name, message) => {
  expect(() => withMethods({ [name]: unary() })).toThrow(refusal(message));
});

test.each([
  [() => withMethods({ __proto__: unary() }), /"__proto__" is reserved/],
  [() => withMethods({ get: { input: z.string() } }), /made by unary\(\) or stream\(\)/],
  [() => withMethods({ get: unary }), /made by unary\(\) or stream\(\)/],
  [() => withMethods(undefined), /methods must be a plain object/],
  [() => defineContract({ queue: 'a b', methods: {} }), /queue must be a name/],
  [() => defineContract({ queue: 'q', partitions: 0, methods: {} }), /partitions must be an integer/],
  [() => unary({ cursor: () => 1 }), /unary method cannot have a cursor/],
  [() => unary({ item: z.string() }), /unknown key "item"/],
  [() => unary({ input: { id: z.number() } }), /input must be a Standard Schema/],
  [() => unary({ output: bytes }), /output cannot be bytes/],
  [() => unary({ ordered: 'yes' }), /ordered must be true or false/],
  [() => unary({ errors: { A: { status: 200 } } }), /errors.A.status must be an integer from 400/],
  [() => stream({ item: z.string(), sections: { a: z.string() } }), /not both/],
  [() => stream({ sections: {} }), /at least one/],
  [() => stream({ sections: { 1: z.string() } }), /numeric/],
  [() => stream({ cursor: 'id' }), /cursor must be a function/],
  [() => stream({ cursor: () => 1, upload: true }), /upload cannot have a cursor/],
])('bad definition %# is refused', (define, message) => {
  expect(define).toThrow(refusal(message));
});

const contract = withMethods({ get: unary(), list: stream() });
const handlers = { get: () => 1, list: () => [] };

test.each([
  [{ handlers: { get() {} } }, /handlers.list must be a function/],
  [{ handlers: { ...handlers, lost() {} } }, /unknown key "lost" in handlers/],
  [{ handlers, limits: { lost: 1 } }, /unknown key "lost" in limits/],
  [{ handlers, limits: { get: 0 } }, /limits.get must be an integer/],
  [{ handlers, use: () => {} }, /use must be an array/],
  [{ handlers, queue: 'q' }, /its queue from the contract/],
  [{ handlers, middleware: [] }, /unknown key "middleware"/],
])('bad options %# of serveContract are refused', async (options, message) => {
  const bus = await openBus({ connection: createMemoryConnection() });
  await expect(serveContract(bus, contract, options)).rejects.toEqual(refusal(message));
});

test.each([
  [{ timout: 1 }, /unknown key "timout"/],
  [{ retry: true }, /retry must be/],
  [{ cursor: 1 }, /takes no cursor/],
  [{ upload: [] }, /takes no upload/],
  [{ headers: { 'a b': 'c' } }, /headers are not valid/],
  [new AbortController().signal, /pass a signal as/],
])('bad options %# of a call are refused', async (options, message) => {
  const client = createClient(await openBus({ connection: createMemoryConnection() }), contract);
  expect(await failure(client.get(1, options))).toEqual(refusal(message));
  expect((await read(client.list(1, options))).error).toEqual(refusal(message));
});

test("a second installed copy's contracts, batches and errors are recognised", async () => {
  vi.resetModules();
  const copy = await import('../../src/contract/index.js');
  expect(copy.RpcError).not.toBe(RpcError);
  const theirs = copy.defineContract({
    queue: 'q',
    partitions: 4,
    methods: { list: copy.stream({ errors: { GONE: { status: 410 } } }) },
  });
  const bus = await openBus({ connection: createMemoryConnection() });
  const list = function* () {
    yield copy.batch([1, 2]);
    throw new copy.RpcError('GONE', { status: 410 });
  };
  await serveContract(bus, theirs, { handlers: { list } });
  const { items, error } = await read(createClient(bus, theirs).list());
  expect(items).toEqual([1, 2]);
  expect(error).toBeInstanceOf(copy.RpcError);
  expect(copy.isDeclaredError(error, theirs.methods.list, 'GONE')).toBe(true);
});

test('the entry point needs no package but RxJS, and nothing of Node', async () => {
  const { metafile, outputFiles } = await build({
    entryPoints: ['src/contract/index.ts'],
    bundle: true,
    packages: 'external',
    format: 'esm',
    write: false,
    metafile: true,
    treeShaking: false,
  });
  const imports = Object.values(metafile.inputs).flatMap((input) =>
    input.imports.filter(({ external }) => external),
  );
  expect(new Set(imports.map(({ path }) => path))).toEqual(new Set(['rxjs']));
  expect(outputFiles[0].text).not.toMatch(/\b(Buffer|process|setImmediate)\b[.(]/);
});
