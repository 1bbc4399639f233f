import { checkBoolean, checkFunction, checkInteger, checkKeys, invalid, isRecord, show } from '../errors.js';
import type { Cursor } from './cursor-types.js';
import { checkName, tableOf } from './names.js';
import { checkSchema, type Received, type Schema, type Sent, type Travels } from './schema.js';

/** The errors that a method declares, by code. `status` is from 400 to 599. */
export type ErrorTable = Readonly<
  Record<
    string,
    { readonly status: number; readonly message?: string | undefined; readonly data?: Schema | undefined }
  >
>;

export type SectionTable = Readonly<Record<string, Schema>>;

interface CommonOptions<Input, Errors, Upload, Meta> {
  input?: (Input & Travels<Input>) | undefined;
  errors?:
    | (Errors & { [Code in keyof Errors]: { data?: Travels<DataSchema<Errors[Code]>> | undefined } })
    | undefined;
  /** Whether a call may be repeated when it may already have run. */
  idempotent?: boolean | undefined;
  /** Gives a call its `wsid`, and so its partition. It sees the input as the caller wrote it. */
  key?: ((input: Sent<Input>) => string | number | bigint) | undefined;
  /** Calls with one key go one at a time and in order, across all the ordered methods of a contract. */
  ordered?: boolean | undefined;
  /** Whether each call brings bytes, which the handler reads from `ctx.upload`. */
  upload?: Upload | undefined;
  /** Anything that middleware should know of the method. It is `ctx.meta` on both sides, and never travels. */
  meta?: Meta | undefined;
}

interface UnaryOptions<Input, Output, Errors, Upload, Meta> extends CommonOptions<
  Input,
  Errors,
  Upload,
  Meta
> {
  output?: (Output & Travels<Output>) | undefined;
}

interface StreamOptions<Input, Item, Sections, Errors, Upload, Position, Meta> extends CommonOptions<
  Input,
  Errors,
  Upload,
  Meta
> {
  item?: (Item & Travels<Item>) | undefined;
  /** In place of `item`: a schema for each kind of item. Items are then `{ section, value }`. */
  sections?: (Sections & { [Name in keyof Sections]: Travels<Sections[Name]> }) | undefined;
  /** Makes the stream resumable. No two items of a stream may have the same cursor. */
  cursor?: ((item: ReceivedItem<Item, Sections>) => Position) | undefined;
  /** Validates `ctx.cursor`. Without it, a caller can send any strings and numbers. */
  cursorSchema?: Schema<unknown, Position> | undefined;
}

export type DataSchema<Declared> = Declared extends { data: infer Data } ? Data : Schema<undefined>;

export type SentItem<Item, Sections> = Sections extends object
  ? { [Name in keyof Sections]: { section: Name; value: Sent<Sections[Name]> } }[keyof Sections]
  : Sent<Item>;

export type ReceivedItem<Item, Sections> = Sections extends object
  ? { [Name in keyof Sections]: { section: Name; value: Received<Sections[Name]> } }[keyof Sections]
  : Received<Item>;

interface CommonMembers<Input, Errors, Upload, Meta> {
  readonly input: Input | undefined;
  readonly errors: Errors;
  readonly idempotent: boolean;
  readonly key: ((input: never) => string | number | bigint) | undefined;
  readonly ordered: boolean;
  readonly upload: Upload;
  readonly meta: Meta;
}

/** A method with one answer, as `unary` makes it. */
export interface UnaryMethod<
  Input = Schema,
  Output = Schema,
  Errors = ErrorTable,
  Upload = boolean,
  Meta = unknown,
> extends CommonMembers<Input, Errors, Upload, Meta> {
  readonly kind: 'unary';
  readonly output: Output | undefined;
}

/** A method that answers with items, as `stream` makes it. */
export interface StreamMethod<
  Input = Schema,
  Item = Schema,
  Sections = SectionTable | undefined,
  Errors = ErrorTable,
  Upload = boolean,
  Position = Cursor,
  Meta = unknown,
> extends CommonMembers<Input, Errors, Upload, Meta> {
  readonly kind: 'stream';
  readonly item: Item | undefined;
  readonly sections: Sections;
  readonly cursor: ((item: never) => Position) | undefined;
  readonly cursorSchema: Schema | undefined;
}

/** Any method of a contract. */
export type ContractMethod = UnaryMethod | StreamMethod;

type NoMembers = Record<never, never>;

/** So that middleware can ask any method's `meta` for a member. */
const NO_META = Object.freeze({});

const COMMON_KEYS = ['input', 'errors', 'idempotent', 'key', 'ordered', 'upload', 'meta'];
const STREAM_KEYS = [...COMMON_KEYS, 'item', 'sections', 'cursor', 'cursorSchema'];

/**
 * Describes a method with one answer.
 *
 * @example
 * unary({ input: Ref, output: Order, idempotent: true, errors: { NOT_FOUND: { status: 404, data: Ref } } })
 */
export function unary<
  Input extends Schema = Schema,
  Output extends Schema = Schema,
  Errors extends ErrorTable = NoMembers,
  Upload extends boolean = false,
  const Meta = NoMembers,
>(
  options?: UnaryOptions<Input, Output, Errors, Upload, Meta>,
): UnaryMethod<Input, Output, Errors, Upload, Meta>;
export function unary(options: Partial<UnaryMethod> = {}): UnaryMethod {
  if (isRecord(options) && 'cursor' in options)
    throw invalid('a unary method cannot have a cursor: only a stream can be resumed');
  checkKeys(options, 'the options of unary', [...COMMON_KEYS, 'output']);
  const { output } = options;
  if (output !== undefined) checkSchema(output, 'output');
  return Object.freeze({ kind: 'unary', ...commonMembers(options), output });
}

/**
 * Describes a method that answers with any number of items.
 *
 * @example
 * stream({ input: Filter, item: Order, cursor: (order) => order.id })
 */
export function stream<
  Input extends Schema = Schema,
  Item extends Schema = Schema,
  Sections extends SectionTable | undefined = undefined,
  Errors extends ErrorTable = NoMembers,
  Upload extends boolean = false,
  Position extends Cursor = never,
  const Meta = NoMembers,
>(
  options?: StreamOptions<Input, Item, Sections, Errors, Upload, Position, Meta>,
): StreamMethod<Input, Item, Sections, Errors, Upload, Position, Meta>;
export function stream(options: Partial<StreamMethod> = {}): StreamMethod {
  checkKeys(options, 'the options of stream', STREAM_KEYS);
  const { item, cursor, cursorSchema } = options;
  if (item !== undefined) checkSchema(item, 'item', true);
  if (item !== undefined && options.sections !== undefined)
    throw invalid('a stream has either an item or sections, not both');
  const sections = options.sections === undefined ? undefined : sectionTable(options.sections);
  if (cursor !== undefined) checkFunction(cursor, 'cursor');
  if (cursor && options.upload)
    throw invalid('a stream with an upload cannot have a cursor: it is read once');
  if (cursorSchema !== undefined) checkSchema(cursorSchema, 'cursorSchema');
  if (cursorSchema && !cursor) throw invalid('cursorSchema needs a cursor');
  return Object.freeze({ kind: 'stream', ...commonMembers(options), item, sections, cursor, cursorSchema });
}

function commonMembers(
  options: Partial<ContractMethod>,
): CommonMembers<Schema, ErrorTable, boolean, unknown> {
  const {
    input,
    errors = {},
    idempotent = false,
    key,
    ordered = false,
    upload = false,
    meta = NO_META,
  } = options;
  if (input !== undefined) checkSchema(input, 'input');
  if (key !== undefined) checkFunction(key, 'key');
  for (const [name, flag] of Object.entries({ idempotent, ordered, upload })) checkBoolean(flag, name);
  return { input, errors: errorTable(errors), idempotent, key, ordered, upload, meta };
}

function errorTable(errors: ErrorTable): ErrorTable {
  return tableOf(errors, 'errors', (code, declared) => {
    checkKeys(declared, `errors.${code}`, ['status', 'message', 'data']);
    checkInteger(declared.status, `errors.${code}.status`, 400, 599);
    if (declared.data !== undefined) checkSchema(declared.data, `errors.${code}.data`);
    if (declared.message !== undefined && typeof declared.message !== 'string')
      throw invalid(`errors.${code}.message must be a string, not ${show(declared.message)}`);
  });
}

function sectionTable(sections: SectionTable): SectionTable {
  const table = tableOf(sections, 'sections', (name, schema) => {
    checkName(name, 'section');
    checkSchema(schema, `sections.${name}`, true);
  });
  if (Object.keys(table).length === 0) throw invalid('sections must name at least one section');
  return table;
}
