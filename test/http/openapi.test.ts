import { Validator } from '@seriousme/openapi-schema-validator';
import { toStandardJsonSchema } from '@valibot/to-json-schema';
import { Ajv2020 } from 'ajv/dist/2020.js';
import { type } from 'arktype';
import * as v from 'valibot';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { bytes, stream, typed, unary } from '../../src/contract/index.js';
import { sharedServer } from '../support/harness.js';
import { openContractGateway, send } from '../support/http.js';

const server = sharedServer();

const Ref = z.object({ id: z.number() }).meta({ id: 'Ref' });
const Tree = z.object({
  default: Ref,
  get kids() {
    return z.array(Tree);
  },
});
const METHODS = {
  get: unary({
    input: Ref,
    output: Tree,
    idempotent: true,
    errors: { GONE: { status: 410, data: Ref }, OLD: { status: 410 } },
  }),
  'é/ark': unary({
    input: type.scope({ node: { name: 'string', 'next?': 'node' } }).export().node,
    output: z.string().transform(Number),
  }),
  'ü/ark': unary({ input: toStandardJsonSchema(v.object({ name: v.string() })), output: typed() }),
  vague: unary({ input: v.optional(v.string()), output: z.void() }),
  load: unary({ input: Ref, upload: true }),
  list: stream({ item: Ref, cursor: ({ id }) => id }),
  report: stream({ sections: { head: Ref, blob: bytes } }),
  file: stream({ item: bytes }),
};

test('the document passes an outside validator, and its schemas judge values as the contract does', async () => {
  const { url } = await openContractGateway(server, METHODS, undefined, { openapi: true });
  const document = (await send(url, '/api/openapi.json')).json();
  const validator = new Validator();
  expect(await validator.validate(structuredClone(document))).toEqual({ valid: true });
  expect(() => validator.resolveRefs()).not.toThrow();

  const { paths, components, servers } = document;
  expect(servers).toEqual([{ url: '/api' }]);
  expect(Object.values(paths).map((path) => Object.keys(path).join())).toEqual([
    'get,post',
    'post',
    'post',
    'post',
    'post',
    'get,post',
    'post',
    'post',
  ]);
  const ajv = new Ajv2020({ strict: false });
  const judge = ({ content }, ...values) => {
    const { schema } = content['application/json'] ?? content['application/x-ndjson'];
    const validate = ajv.compile({ ...schema, components });
    return values.map((value) => validate(value));
  };
  const post = (name) => paths[`/q/${encodeURIComponent(name)}`].post;
  const tree = (id) => ({ default: { id: 1 }, kids: [{ default: { id }, kids: [] }] });
  expect(judge(post('get').responses[200], tree(2), tree('2'))).toEqual([true, false]);
  expect(
    judge(
      post('get').responses[410],
      { error: { code: 'GONE', status: 410, message: '', data: { id: 1 } } },
      {},
    ),
  ).toEqual([true, false]);
  expect(
    judge(post('é/ark').requestBody, { name: 'a', next: { name: 'b' } }, { name: 'a', next: {} }),
  ).toEqual([true, false]);
  expect(judge(post('é/ark').responses[200], '1', 1)).toEqual([true, false]);
  expect(judge(post('ü/ark').requestBody, { name: 'a' }, {})).toEqual([true, false]);
  expect(
    judge(post('list').responses[200], { item: { id: 1 }, cursor: 1 }, { end: true }, { item: {} }),
  ).toEqual([true, true, false]);
  expect(
    judge(
      post('list').responses[200],
      { item: { id: 1 }, cursor: ['a', 1] },
      { cursor: 2 },
      { item: {}, cursor: 2 },
    ),
  ).toEqual([true, true, false]);
  expect(
    judge(
      post('report').responses[200],
      { item: { section: 'blob', value: { $base64: '' } } },
      { item: { section: 'head', value: 1 } },
    ),
  ).toEqual([true, false]);
  expect([post('get').requestBody.required, post('vague').requestBody.required]).toEqual([true, false]);
  expect(post('load')).toMatchObject({
    parameters: [{ name: 'input' }, {}],
    requestBody: { content: { 'application/octet-stream': {} } },
  });
  expect(post('file').responses[200].content).toHaveProperty(['application/octet-stream']);
});
