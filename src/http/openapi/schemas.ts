import { unescape } from 'node:querystring';
import { isBytes, type Schema } from '../../contract/schema.js';
import { isRecord, messageOf } from '../../errors.js';

export type Json = Record<string, unknown>;

/** The Standard JSON Schema interface, which a Standard Schema may also have. */
interface Describable {
  readonly jsonSchema?: { input(options: { target: string }): Json };
}

const BASE64 = {
  type: 'object',
  properties: { $base64: { type: 'string', contentEncoding: 'base64' } },
  required: ['$base64'],
};

/** Keywords whose values are data, in which a `$ref` is no reference. */
const DATA_KEYWORDS = ['const', 'default', 'enum', 'examples'];
/** Keywords whose members have names of the user's choosing. */
const TABLE_KEYWORDS = ['properties', 'patternProperties', 'dependentSchemas', '$defs'];

/** The named schemas of an OpenAPI document. */
export class Components {
  readonly schemas: Json = {};

  /** Gives a reference to `schema`, which goes under a name like `wish`. */
  add(wish: string, schema: Json): Json {
    const name = this.#reserve(wish);
    this.schemas[name] = schema;
    return { $ref: pointerTo(name) };
  }

  /**
   * Describes a value as it travels, which is before its schema's transforms in either direction.
   * Any value fits a schema that has no JSON Schema.
   */
  describe(wish: string, schema: Schema | undefined): Json {
    if (isBytes(schema)) return BASE64;
    let described: Json | undefined;
    try {
      described = (schema?.['~standard'] as Describable | undefined)?.jsonSchema?.input({
        target: 'draft-2020-12',
      });
    } catch (error) {
      return { description: `Not described: ${messageOf(error)}` };
    }
    if (!described) return {};

    // Its definitions become components, which tools resolve better than pointers into one.
    const { $defs, ...root } = described;
    const name = this.#reserve(wish);
    const definitions = Object.entries(isRecord($defs) ? $defs : {});
    const names = new Map(definitions.map(([key]) => [key, this.#reserve(`${wish}.${key}`)]));
    const relocate = (reference: string): string => {
      const [, first, key = '', ...rest] = reference.split('/');
      const moved = first === '$defs' ? (names.get(key) ?? names.get(unescapeToken(key))) : undefined;
      return moved ? [pointerTo(moved), ...rest].join('/') : pointerTo(name) + reference.slice(1);
    };
    this.schemas[name] = rewrite(root, relocate);
    for (const [key, definition] of definitions)
      this.schemas[names.get(key) ?? key] = rewrite(definition, relocate);
    return { $ref: pointerTo(name) };
  }

  #reserve(wish: string): string {
    const plain = wish.replace(/[^\w.-]/g, '_');
    let name = plain;
    for (let count = 2; name in this.schemas; count++) name = `${plain}.${count}`;
    this.schemas[name] = {};
    return name;
  }
}

function pointerTo(name: string): string {
  return `#/components/schemas/${name}`;
}

function unescapeToken(token: string): string {
  return unescape(token).replaceAll('~1', '/').replaceAll('~0', '~');
}

/** A copy for its new place: with its own references relocated, and without what made it a document. */
function rewrite(schema: unknown, relocate: (reference: string) => string): unknown {
  if (Array.isArray(schema)) return schema.map((each) => rewrite(each, relocate));
  if (!isRecord(schema)) return schema;
  const members = Object.entries(schema).flatMap(([keyword, value]) => {
    if (keyword === '$schema' || keyword === '$id') return [];
    if (keyword === '$ref' && typeof value === 'string' && /^#(\/|$)/.test(value))
      return [[keyword, relocate(value)]];
    if (DATA_KEYWORDS.includes(keyword)) return [[keyword, value]];
    if (!TABLE_KEYWORDS.includes(keyword) || !isRecord(value)) return [[keyword, rewrite(value, relocate)]];
    const table = Object.entries(value).map(([name, each]) => [name, rewrite(each, relocate)]);
    return [[keyword, Object.fromEntries(table)]];
  });
  return Object.fromEntries(members) as Json;
}
