// Describes contract routes in OpenAPI 3.1, whose schemas are JSON Schema 2020-12.
import type { Contract } from '../../contract/contract.js';
import { EVENT_STREAM } from '../../contract/http/wire.js';
import type { ContractMethod, StreamMethod } from '../../contract/method.js';
import { isBytes } from '../../contract/schema.js';
import { allowedMethods, isResumable } from '../routes/contract-request.js';
import { NDJSON_TYPE } from '../answers/formats.js';
import { Components, type Json } from './schemas.js';
import { JSON_TYPE } from '../visit/reply.js';

const BINARY = { 'application/octet-stream': {} };
const TEXT = { type: 'string' };
const CURSOR_PART = { type: ['string', 'number'] };
const CURSOR = { anyOf: [CURSOR_PART, { type: 'array', items: CURSOR_PART }] };

/** The parameters of a stream with a cursor. */
const RESUMING = [
  {
    name: 'cursor',
    in: 'query',
    description: 'Starts after this event id, or this cursor in JSON',
    schema: TEXT,
  },
  { name: 'Last-Event-ID', in: 'header', description: 'In place of cursor', schema: TEXT },
  {
    name: 'delivered',
    in: 'query',
    description: 'How many items the caller has already',
    schema: { type: 'integer', minimum: 0 },
  },
  {
    name: 'checkpoints',
    in: 'query',
    description: 'Asks for cursors that come without an item',
    schema: { type: 'boolean' },
  },
];

/** What a file may get besides 200. */
const FILE_RESPONSES = {
  206: { description: 'The part of the file that Content-Range names', content: BINARY },
  304: { description: 'The client has this version of the file already' },
};

/** All but `servers`, which depends on where the gateway is mounted. */
export function describeContracts(
  contracts: readonly Contract[],
  info: { title: string; version: string },
): Json {
  const components = new Components();
  const anyError = components.add('Error', errorBody(TEXT, { type: 'integer' }, {}));
  const operationIds = new Set<string>();
  const paths: Record<string, Json> = {};
  for (const { queue, methods } of contracts) {
    for (const [name, method] of Object.entries(methods)) {
      const id = `${queue}.${name}`;
      const responses = {
        ...successOf(id, method, components),
        ...refusalsOf(id, method, components, anyError),
      };
      const input = components.describe(`${id}.input`, method.input);
      const operations = allowedMethods(method).map((verb) => {
        let operationId = verb === 'GET' ? `${id}.get` : id;
        while (operationIds.has(operationId)) operationId += '_';
        operationIds.add(operationId);
        return [
          verb.toLowerCase(),
          { operationId, tags: [queue], ...requestOf(verb, method, input), responses },
        ];
      });
      paths[`/${encodeURIComponent(queue)}/${encodeURIComponent(name)}`] = Object.fromEntries(
        operations,
      ) as Json;
    }
  }
  return {
    openapi: '3.1.0',
    info,
    paths,
    components: { schemas: components.schemas },
  };
}

function requestOf(verb: string, method: ContractMethod, input: Json): Json {
  const content = json(input);
  const required = method.input !== undefined && !takesNothing(method);
  const inQuery = verb === 'GET' || method.upload;
  const parameters = [
    ...(inQuery ? [{ name: 'input', in: 'query', required, content }] : []),
    {
      name: 'wsid',
      in: 'query',
      description: 'Chooses the partition',
      schema: { type: 'integer', format: 'int64' },
    },
    ...(isResumable(method) ? RESUMING : []),
  ];
  if (verb === 'GET') return { parameters };
  return {
    parameters,
    requestBody: method.upload ? { required: true, content: BINARY } : { required, content },
  };
}

/** JSON Schema cannot say that a whole value may be absent, so the validator is asked. */
function takesNothing({ input }: ContractMethod): boolean {
  try {
    const verdict = input?.['~standard'].validate(undefined);
    if (verdict instanceof Promise) verdict.catch(() => undefined);
    return verdict instanceof Promise || !verdict?.issues;
  } catch {
    return false;
  }
}

function successOf(id: string, method: ContractMethod, components: Components): Json {
  if (method.kind === 'unary') {
    const content = json(components.describe(`${id}.output`, method.output));
    return { 200: { description: 'The output', content }, 204: { description: 'There is no output' } };
  }
  const item = itemOf(id, method, components);
  const line = {
    anyOf: [
      object({ item }, { cursor: CURSOR }),
      ...(isResumable(method) ? [{ ...object({ cursor: CURSOR }), additionalProperties: false }] : []),
      object({ end: { const: true } }),
      { $ref: '#/components/schemas/Error' },
    ],
  };
  const content = {
    ...(isBytes(method.item) && BINARY),
    [NDJSON_TYPE]: { schema: line },
    [EVENT_STREAM]: { schema: item },
  };
  const description =
    'The items, then end or error. Each schema is that of one line, or of the data of one message';
  return { 200: { description, content }, ...(isBytes(method.item) && FILE_RESPONSES) };
}

function itemOf(id: string, { item, sections }: StreamMethod, components: Components): Json {
  if (!sections) return components.describe(`${id}.item`, item);
  const oneOf = Object.entries(sections).map(([name, schema]) =>
    object({ section: { const: name }, value: components.describe(`${id}.${name}`, schema) }),
  );
  return { oneOf };
}

function refusalsOf(id: string, { errors }: ContractMethod, components: Components, anyError: Json): Json {
  const refusals: Json = { default: { description: 'Any other failure', content: json(anyError) } };
  const declared = Object.entries(errors);
  for (const status of new Set(declared.map(([, error]) => error.status))) {
    const own = declared.filter(([, error]) => error.status === status);
    const bodies = own.map(([code, { data }]) =>
      errorBody({ const: code }, { const: status }, components.describe(`${id}.${code}`, data)),
    );
    // The gateway, or a `StatusError`, may answer with the same status.
    const content = json({ anyOf: [...bodies, anyError] });
    refusals[status] = { description: own.map(([code]) => code).join(', '), content };
  }
  return refusals;
}

function errorBody(code: Json, status: Json, data: Json): Json {
  return object({ error: object({ code, status, message: TEXT }, { data }) });
}

function object(required: Json, optional: Json = {}): Json {
  return { type: 'object', properties: { ...required, ...optional }, required: Object.keys(required) };
}

function json(schema: Json): Json {
  return { [JSON_TYPE]: { schema } };
}
