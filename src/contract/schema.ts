import { invalid, show } from '../errors.js';
import type { Schema, SchemaIssue, Verdict } from './standard-schema.js';
import { guardedZod } from './zod-guard.js';

export type { Schema, SchemaIssue, Verdict };

/** What the sender of a value gives, which is also what travels. */
export type Sent<S> = S extends Typed ? NonNullable<S['~standard']['types']>['input'] : unknown;

/** What its receiver gets, after validation and transforms. */
export type Received<S> = S extends Typed ? NonNullable<S['~standard']['types']>['output'] : unknown;

/** All that inference needs of a schema, and far cheaper to compare. */
interface Typed {
  readonly '~standard': {
    readonly types?: { readonly input: unknown; readonly output: unknown } | undefined;
  };
}

/** `T`, with `never` for each part that JSON does not keep. A `Date` or `Map` fails through its methods. */
type AsJson<T> = unknown extends T
  ? T
  : T extends string | number | boolean | null | undefined | void
    ? T
    : T extends bigint | symbol | ((...args: never[]) => unknown)
      ? never
      : T extends readonly (infer Member)[]
        ? readonly AsJson<Member>[]
        : { [Key in keyof T]: AsJson<T[Key]> };

/** Nothing for a schema whose values survive JSON; otherwise a demand that explains itself. */
export type Travels<S> = [Misfit<S>] extends [never]
  ? unknown
  : | { [Key in Misfit<S>]: never }
    | { 'JSON cannot carry a Date, bigint, Map or the like: accept a string, and transform it': never };

/** While a schema is still generic, the compiler disregards an `any` branch. So helpers that make methods compile. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any
type Misfit<S> = [Sent<S>] extends [S extends Bytes ? unknown : AsJson<Sent<S>>] ? never : any;

const VENDOR = 'ibus-nats';
const UNCHECKED: Schema = { '~standard': { version: 1, vendor: VENDOR, validate: (value) => ({ value }) } };

/**
 * Gives a value a type without validating it.
 *
 * @example
 * unary({ input: typed<{ id: number }>(), output: typed<Order>() })
 */
export function typed<T>(): Schema<T> {
  return UNCHECKED as Schema<T>;
}

/** In place of a schema for a stream's items or one of its sections: they are bytes, and travel as they are. */
export const bytes: Bytes = { ...typed<Uint8Array>(), '~bytes': true };

/** The type of `bytes`. */
export interface Bytes extends Schema<Uint8Array> {
  readonly '~bytes': true;
}

export function isBytes(schema: Schema | undefined): boolean {
  return schema !== undefined && '~bytes' in schema;
}

const guarded = new WeakMap<Schema, Schema['~standard']>();

/** What validates for `schema`, unless it lets everything pass. */
export function validatorOf(schema: Schema | undefined): Schema['~standard'] | undefined {
  const standard = schema?.['~standard'];
  if (schema === undefined || standard?.vendor === VENDOR) return undefined;
  if (standard?.vendor !== 'zod') return standard;
  if (!guarded.has(schema)) guarded.set(schema, guardedZod(schema));
  return guarded.get(schema);
}

export function checkSchema(schema: unknown, what: string, mayBeBytes = false): void {
  const standard = (schema as Partial<Schema> | null | undefined)?.['~standard'];
  if (standard?.version !== 1 || typeof standard.validate !== 'function')
    throw invalid(`${what} must be a Standard Schema or typed<T>(), not ${show(schema)}`);
  if (!mayBeBytes && isBytes(schema as Schema))
    throw invalid(`${what} cannot be bytes, which only a stream's items can; send bytes in as an upload`);
}

/** For what is mostly synchronous, where an `await` would cost more than the work. */
export function isPending<T>(value: T | PromiseLike<T>): value is PromiseLike<T> {
  return typeof (value as Partial<PromiseLike<T>> | null | undefined)?.then === 'function';
}

/** `then`, without a promise for a value that is already there. */
export function whenReady<T, U>(
  value: T | PromiseLike<T>,
  next: (value: T) => U | PromiseLike<U>,
): U | PromiseLike<U> {
  return isPending(value) ? value.then(next) : next(value);
}
