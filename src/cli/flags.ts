import { parseArgs } from 'node:util';
import { BusError, checkInteger, invalid, messageOf, show } from '../errors.js';

export interface Flag {
  readonly type: 'string' | 'boolean';
  readonly short?: string;
  readonly multiple?: true;
  /** With `multiple`, for values that hold no comma: `a,b` is the same as giving the flag twice. */
  readonly list?: true;
  /** What the help calls the value of a string flag. */
  readonly value?: string;
  /** The environment variable that stands in for a single string flag. */
  readonly env?: string;
  readonly help: string;
}

export type Flags = Readonly<Record<string, Flag>>;

type ValueOf<F extends Flag> = F extends { multiple: true }
  ? string[]
  : F extends { type: 'string' }
    ? string
    : F extends { type: 'boolean' }
      ? boolean
      : string | string[] | boolean;

export type FlagValues<F extends Flags> = { readonly [Name in keyof F]?: ValueOf<F[Name]> };

export const JSON_FLAG = { json: { type: 'boolean', help: 'print JSON, one object a line' } } as const;

export function parseFlags(
  args: string[],
  options: Flags,
  variables: Readonly<Record<string, string | undefined>>,
): { flags: FlagValues<Flags>; operands: string[] } {
  const { values, positionals, tokens } = parseStrictly(args, options);
  const given = tokens.flatMap((token) => (token.kind === 'option' ? [token.name] : []));
  const flags = values as Record<string, string | string[] | boolean | undefined>;
  for (const [name, { type, multiple, list, env }] of Object.entries(options)) {
    if (type === 'string' && !multiple && given.indexOf(name) !== given.lastIndexOf(name))
      throw invalid(`--${name} is given more than once`);
    if (env) flags[name] ??= variables[env] || undefined;
    if (list) flags[name] &&= (flags[name] as string[]).flatMap((text) => splitList(text, `--${name}`));
  }
  return { flags, operands: positionals };
}

function splitList(text: string, what: string): string[] {
  const items = text.split(',').flatMap((item) => item.trim() || []);
  if (items.length === 0) throw invalid(`${what} needs a value, not ${show(text)}`);
  return items;
}

function parseStrictly(args: string[], options: Flags): Required<ReturnType<typeof parseArgs>> {
  try {
    return parseArgs({ args, options, allowPositionals: true, tokens: true });
  } catch (error) {
    throw invalid(
      messageOf(error)
        .replace(/\. To specify a positional.*/s, '')
        .replaceAll('\n', ' '),
      error,
    );
  }
}

/** @param what Names the flag in the error, such as `--port`. */
export function parseInteger(text: string, what: string, min: number, max?: number): number {
  return checkInteger(/^-?\d+$/.test(text) ? Number(text) : text, what, min, max);
}

const UNIT_MS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

/** Milliseconds. A bare number is refused, as tools disagree on its unit. */
export function parseTime(text: string, what: string): number {
  if (text === 'none') return Infinity;
  const [, amount, unit = ''] = /^(\d*\.?\d+)(ms|s|m|h)$/.exec(text) ?? [];
  const milliseconds = Number(amount) * (UNIT_MS[unit] ?? NaN);
  if (milliseconds >= 0) return milliseconds;
  throw invalid(`${what} must be a time such as 500ms, 10s or 2m, not ${show(text)}`);
}

/** Like `parseTime`, for a time in which something has to happen. */
export function parseTimeout(text: string, what: string): number {
  const milliseconds = parseTime(text, what);
  if (milliseconds > 0) return milliseconds;
  throw invalid(`${what} must be more than 0`);
}

export function optionalTimeout(text: string | undefined, what: string): number | undefined {
  return text === undefined ? undefined : parseTimeout(text, what);
}

/** @param what Names the flag in the error. */
export function parseJson(json: string, what: string): unknown {
  try {
    return JSON.parse(json, (_key, value: unknown) => {
      if (typeof value !== 'number' || Math.abs(value) <= Number.MAX_SAFE_INTEGER) return value;
      throw invalid(`${what} holds a number past 2^53, which would lose digits`);
    });
  } catch (error) {
    if (error instanceof BusError) throw error;
    throw invalid(`${what} must be JSON, in which a string has double quotes, not ${show(json)}`, error);
  }
}

/** Splits `name=value` at the first separator. */
export function parsePair(text: string, what: string, separator = '='): [name: string, value: string] {
  const at = text.indexOf(separator);
  if (at < 0 || text.slice(0, at).trim() === '')
    throw invalid(`${what} must look like name${separator}value, not ${show(text)}`);
  return [text.slice(0, at), text.slice(at + 1)];
}
