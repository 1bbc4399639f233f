import { BusError } from '../../errors.js';
import type { UnaryMethod } from '../method.js';
import type { RawValue } from '../raw-value.js';
import { invalidOutput, markDeclared, RpcError } from '../rpc-error.js';
import { validatorOf, whenReady, type Verdict } from '../schema.js';
import { readError } from '../wire.js';
import type { PreparedCall } from './prepared-call.js';

/** What a client does with the values it receives. A relay passes them on as they came. */
export type Handling = 'validate' | 'parse' | 'relay';

/** Errors that came from a proxy or a login page, and so are never a method's own. */
export const foreignErrors = new WeakSet<RpcError>();

/** The value, or `INVALID_OUTPUT`. */
export function accept(verdict: Verdict, what: string): unknown {
  if (verdict.issues) throw invalidOutput(verdict.issues, what);
  return verdict.value;
}

/** What a unary call gives the application, or a promise of that. */
export function outputOf(raw: RawValue | undefined, method: UnaryMethod, handling: Handling): unknown {
  if (handling === 'relay') return raw;
  const value = raw?.json();
  const validator = handling === 'validate' ? validatorOf(method.output) : undefined;
  return validator ? whenReady(validator.validate(value), (verdict) => accept(verdict, 'output')) : value;
}

/** What a call's failure is to the application. A declared error has its data validated here. */
export async function receivedError(
  thrown: unknown,
  call: PreparedCall,
  handling: Handling,
): Promise<unknown> {
  // A stream that closed with only a text, as Go's do, is a refusal like any other.
  const isRemote = thrown instanceof BusError && thrown.code === 'REMOTE';
  const error = isRemote ? readError(thrown.status ?? 500, thrown.message) : thrown;
  if (!(error instanceof RpcError)) return error;
  return Object.assign(await declared(error as RpcError, call, handling), { method: call.name });
}

async function declared(error: RpcError, { method }: PreparedCall, handling: Handling): Promise<RpcError> {
  const declaration = method.errors[error.code];
  if (declaration?.status !== error.status || foreignErrors.has(error)) return error;
  const validator = validatorOf(declaration.data);
  if (handling === 'relay' || validator === undefined) {
    const lacksData = declaration.data !== undefined && error.data === undefined;
    return lacksData ? error : markDeclared(error, method);
  }
  // Even with `validate: false`, since the type of a declared error does not depend on the client.
  const verdict = await validator.validate(error.data);
  if (!verdict.issues) return markDeclared(Object.assign(error, { data: verdict.value }), method);
  const isUndeclared = error.data === undefined || handling === 'parse';
  return isUndeclared ? error : invalidOutput(verdict.issues, `data of ${error.code}`);
}
