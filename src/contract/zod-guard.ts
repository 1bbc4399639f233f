// Zod's `validate` first tries a schema synchronously, and drops any promise that a refinement or a
// transform returns meanwhile. If that promise rejects, Node ends the process. Nothing shows beforehand
// which functions return one, so they are wrapped in place. Outside our validation they behave as before.
import { ignore } from '../async/promises.js';
import type { Schema, Verdict } from './standard-schema.js';

type Validator = Schema['~standard'];
type Members = Record<string, unknown>;

interface ZodSchema extends Schema {
  safeParseAsync(value: unknown): Promise<{ data?: unknown; error?: Verdict }>;
}

/** A schema that makes new schemas as it is explored has no end. */
const MAX_PARTS = 20_000;

/** The validation that is on the stack, if it is ours. */
let running: { isAsync: boolean; attempt: 'sync' | 'async' } | undefined;
const wrappers = new WeakSet<object>();

/** Validates like the schema itself, and as fast, but leaves no rejection unhandled. */
export function guardedZod(schema: Schema): Validator {
  const standard = schema['~standard'];
  if (!('safeParseAsync' in schema) || !wrapUserFunctions(schema)) return standard;
  const state: NonNullable<typeof running> = { isAsync: false, attempt: 'sync' };

  function within<T>(attempt: typeof state.attempt, step: () => T): T {
    const outer = running;
    running = Object.assign(state, { attempt });
    try {
      return step();
    } finally {
      running = outer;
    }
  }

  function validate(value: unknown): Verdict | Promise<Verdict> {
    if (!state.isAsync) {
      const verdict = within('sync', () => standard.validate(value));
      if (!state.isAsync) return verdict;
      Promise.resolve(verdict).catch(ignore);
    }
    return within('async', () => (schema as ZodSchema).safeParseAsync(value)).then(({ data, error }) =>
      error?.issues ? { issues: error.issues } : { value: data },
    );
  }
  return { ...standard, validate };
}

/** Returns whether the schema may run any function of the user's. */
function wrapUserFunctions(schema: object): boolean {
  const parts = new Set<unknown>([schema]);
  let found = false;
  for (const part of parts) {
    if (typeof part !== 'object' || part === null || parts.size > MAX_PARTS) continue;
    const { _zod: internals, _def: oldDefinition } = part as Record<string, Members | undefined>;
    // Zod 4 keeps a definition in the first place, and zod 3 in the second.
    const definition = (internals?.def ?? oldDefinition) as Members | undefined;
    if (definition === undefined) {
      if (Array.isArray(part) || Object.getPrototypeOf(part) === Object.prototype)
        for (const member of Object.values(part)) parts.add(member);
      continue;
    }
    const effect = (definition.effect ?? {}) as Members;
    const places: [Members, string][] = [
      [definition, 'transform'],
      [effect, 'transform'],
      [effect, 'refinement'],
    ];
    if (internals && definition.check === 'custom') places.push([internals, 'check']);
    for (const [holder, name] of places) found = wrap(holder, name) || found;
    for (const name of Object.keys(definition)) if (name !== 'defaultValue') parts.add(definition[name]);
    const { shape, schema: lazy } = part as Members;
    if (definition.getter) parts.add(internals?.innerType ?? lazy);
    if (typeof definition.shape === 'function') parts.add(shape);
  }
  return found;
}

function wrap(holder: Members, name: string): boolean {
  const original = holder[name] as (...given: unknown[]) => unknown;
  if (typeof original !== 'function') return false;
  if (wrappers.has(original)) return true;
  function wrapper(this: unknown, ...given: unknown[]): unknown {
    const ours = running;
    if (ours?.attempt === 'sync' && ours.isAsync) throw new Error('the schema is asynchronous');
    let result: unknown;
    running = undefined;
    try {
      result = original.apply(this, given);
    } catch (error) {
      // A throw would make zod drop the promises of the members before this one.
      if (ours?.attempt !== 'async') throw error;
      result = Promise.reject(error);
    } finally {
      running = ours;
    }
    if (!(result instanceof Promise)) return result;
    // Zod also drops the second of two checks that reject.
    result.catch(ignore);
    if (ours?.attempt !== 'sync') return result;
    ours.isAsync = true;
    throw new Error('the schema is asynchronous');
  }
  wrappers.add(wrapper);
  return Reflect.set(holder, name, wrapper);
}
