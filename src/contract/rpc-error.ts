import { brand, checkInteger, invalid, messageOf, show } from '../errors.js';
import type { ContractMethod, DataSchema } from './method.js';
import type { Received, SchemaIssue } from './schema.js';

/**
 * A service's refusal of a call, the same before a stream and inside one. A call that fails on the
 * way, as by a timeout, gives a `BusError`.
 */
export class RpcError<Code extends string = string, Data = unknown> extends Error {
  override name = 'RpcError';
  readonly code: Code;
  /** As in HTTP. */
  readonly status: number;
  readonly data: Data;
  /** On an error that a client received: the method that it called. */
  declare readonly method?: string;

  constructor(
    code: Code,
    options: { status: number; message?: string | undefined; data?: Data | undefined; cause?: unknown },
  ) {
    super(options?.message ?? code, options);
    if (typeof code !== 'string' || code === '') throw invalid(`code must be a name, not ${show(code)}`);
    this.code = code;
    this.status = checkInteger(options?.status, 'status', 400, 599);
    this.data = options.data as Data;
  }
}
brand(RpcError, 'ibus-nats.RpcError');

/** The errors that a method declares, as its caller gets them. Checking `code` narrows `data`. */
export type DeclaredError<Method extends ContractMethod, Code = keyof Method['errors']> = Code extends string
  ? RpcError<Code, Received<DataSchema<Method['errors'][Code]>>>
  : never;

const DECLARATION = Symbol.for('ibus-nats.RpcError.declaration');

/**
 * Whether `error` is one that `method` declares, with `code` if that is given.
 *
 * @example
 * if (isDeclaredError(error, orders.methods.get, 'NOT_FOUND')) console.log(error.data.id);
 */
export function isDeclaredError<
  Method extends ContractMethod,
  Code extends keyof Method['errors'] = keyof Method['errors'],
>(error: unknown, method: Method, code?: Code): error is DeclaredError<Method, Code> {
  if (!(error instanceof RpcError) || (code !== undefined && error.code !== code)) return false;
  const [marked, declared] = [
    (error as { [DECLARATION]?: object })[DECLARATION],
    method.errors[error.code as string],
  ];
  if (marked === undefined || declared?.status !== error.status) return false;
  const names = declarationNames();
  return marked === declared || [...(names.get(marked) ?? [])].some((name) => names.get(declared)?.has(name));
}

/** Whether a service says that it cannot serve just now. A 503 that the method declares is an answer like any other. */
export function isUnavailable(error: unknown, method: ContractMethod): boolean {
  return error instanceof RpcError && error.status === 503 && !isDeclaredError(error, method);
}

/** Where each error is declared, by which it is known again after its contract's module has been reloaded. */
function declarationNames(): WeakMap<object, Set<string>> {
  return ((globalThis as { [DECLARATION]?: WeakMap<object, Set<string>> })[DECLARATION] ??= new WeakMap());
}

export function nameDeclarations(name: string, { errors }: ContractMethod): void {
  const names = declarationNames();
  for (const declared of Object.values(errors)) names.set(declared, new Set(names.get(declared)).add(name));
}

/** Vouches for the error's data. A code alone does not: `StatusError(404)` also arrives as `NOT_FOUND`. */
export function markDeclared(error: RpcError, method: ContractMethod): RpcError {
  return Object.defineProperty(error, DECLARATION, { value: method.errors[error.code] });
}

const CODE_BY_STATUS: Readonly<Record<number, string>> = {
  400: 'BAD_REQUEST',
  401: 'UNAUTHORIZED',
  403: 'FORBIDDEN',
  404: 'NOT_FOUND',
  409: 'CONFLICT',
  413: 'TOO_LARGE',
  429: 'TOO_MANY_REQUESTS',
  500: 'INTERNAL',
  503: 'UNAVAILABLE',
};

/** For a failure that has only a status, such as a `StatusError` or a Go service's. */
export function fromStatus(given: number, message: string): RpcError {
  const status = given >= 400 && given <= 599 ? given : 502;
  return new RpcError(CODE_BY_STATUS[status] ?? `STATUS_${status}`, {
    status,
    message: message || undefined,
  });
}

export function unknownMethod(name: string): RpcError {
  return new RpcError('UNKNOWN_METHOD', { status: 404, message: `there is no method ${show(name)}` });
}

export function invalidInput(issues: readonly SchemaIssue[], what = 'input'): RpcError {
  return new RpcError('INVALID_INPUT', { status: 400, ...describe(what, issues) });
}

export function invalidOutput(issues: readonly SchemaIssue[], what = 'output'): RpcError {
  return new RpcError('INVALID_OUTPUT', { status: 502, ...describe(what, issues) });
}

/** The issues of a value that failed before any schema saw it. */
export function issuesOf(thrown: unknown): SchemaIssue[] {
  return [{ message: messageOf(thrown) }];
}

export function resumeFailed(reason = 'the service did not confirm the cursor', cause?: unknown): RpcError {
  const message = `the stream cannot be resumed: ${reason}`;
  return new RpcError('RESUME_FAILED', { status: 502, message, ...(cause !== undefined && { cause }) });
}

/** Bad input must not earn an answer many times its size. */
const MAX_ISSUES = 100;
const MAX_TEXT_LENGTH = 500;

function describe(what: string, all: readonly SchemaIssue[]): { message: string; data: unknown } {
  // Not `slice` or `map`: arktype's lists are subclasses of Array.
  const issues = Array.from({ length: Math.min(all.length, MAX_ISSUES) }, (_, index) => {
    const { message, path = [] } = all[index] as SchemaIssue;
    return { message: message.slice(0, MAX_TEXT_LENGTH), path: Array.from(path, plainKey) };
  });
  const { message = 'refused by its schema', path = [] } = issues[0] ?? {};
  const where = path.length > 0 ? ` at ${path.join('.')}` : '';
  const others = all.length > 1 ? ` (and ${all.length - 1} more)` : '';
  return { message: `invalid ${what}${where}: ${message}${others}`, data: { issues } };
}

function plainKey(segment: PropertyKey | { readonly key: PropertyKey }): string | number {
  const key = typeof segment === 'object' && segment !== null ? segment.key : segment;
  return typeof key === 'number' ? key : String(key).slice(0, MAX_TEXT_LENGTH);
}
