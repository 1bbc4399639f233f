import { HOOKS, type HandlerContext, type Sender, type SenderExtras } from '../../bus/handler.js';
import type { Request } from '../../codec/request.js';
import { invalid, show } from '../../errors.js';
import type { Cursor } from '../cursor-types.js';
import type { ContractMethod } from '../method.js';
import { invalidInput, issuesOf, markDeclared, RpcError } from '../rpc-error.js';
import { captureData } from '../wire.js';
import type { ServerContext } from './server-types.js';

/** A method with what a service has for it. */
export interface Route {
  readonly name: string;
  readonly method: ContractMethod;
  readonly handler: (input: unknown, ctx: ServerContext) => unknown;
  readonly limit: number;
  /** That of the bus, for a step that sends nothing. */
  readonly pace: () => Promise<void>;
}

/** One call at the service, and the `ctx` that the user's code sees of it. */
export class ServedCall {
  readonly route: Route;
  readonly core: HandlerContext;
  readonly sender: Sender & SenderExtras;
  readonly request: Request;
  readonly ctx: { -readonly [Key in keyof ServerContext]: ServerContext[Key] };
  /** Made when the user's code first asks. */
  responseHeaders: Headers | undefined;
  /** Whether the call has a cursor that nobody has looked at, and so will not be honoured. */
  cursorUnread = false;
  hasWaited = false;
  #input: { value: unknown } | undefined;

  constructor(route: Route, core: HandlerContext, sender: Sender, request: Request) {
    this.route = route;
    this.core = core;
    this.sender = sender;
    this.request = request;
    const ctx = {
      method: route.name,
      meta: route.method.meta,
      deadline: core.deadline,
      partition: core.partition,
      wsid: request.wsid,
      epoch: core.epoch,
      input: undefined,
      state: undefined,
      cursor: undefined,
      delivered: 0,
      upload: request.upload,
      error: (code: string, data?: unknown) => declaredError(route, code, data),
      [CALL]: this,
    };
    Object.defineProperty(ctx, 'signal', SIGNAL);
    Object.defineProperty(ctx, 'headers', HEADERS);
    this.ctx = Object.defineProperty(ctx, 'responseHeaders', RESPONSE_HEADERS) as unknown as ServerContext;
  }

  /** The input as it came. Throws `INVALID_INPUT` if it is not JSON. */
  get input(): unknown {
    const { request } = this;
    try {
      return (this.#input ??= { value: request.body.length === 0 ? undefined : request.json() }).value;
    } catch (error) {
      throw invalidInput(issuesOf(error));
    }
  }

  /** For code that runs before the input is parsed. A caller that it turns away should not cost the parsing. */
  offerInput(): void {
    Object.defineProperty(this.ctx, 'input', INPUT);
  }

  /** Returns the function that removes the listener. It is called at once if the call has been aborted already. */
  onAbort(listener: (reason: unknown) => void): () => void {
    const hooks = this.sender[HOOKS];
    if (hooks) {
      hooks.onAbort(listener);
      return () => hooks.onAbort(undefined);
    }
    const { signal } = this.core;
    const onEvent = (): void => listener(signal.reason);
    if (signal.aborted) onEvent();
    signal.addEventListener('abort', onEvent);
    return () => signal.removeEventListener('abort', onEvent);
  }

  setCursor(cursor: Cursor): void {
    this.cursorUnread = true;
    const get = (): Cursor => ((this.cursorUnread = false), cursor);
    Object.defineProperty(this.ctx, 'cursor', { enumerable: true, get });
  }
}

const CALL = Symbol('call');

/** Most handlers use none of these, and each costs more than the rest of a short call. */
function lazy(get: (call: ServedCall) => unknown): PropertyDescriptor {
  return {
    enumerable: true,
    configurable: true,
    get(this: { [CALL]: ServedCall }) {
      return get(this[CALL]);
    },
  };
}
const SIGNAL = lazy((call) => call.core.signal);
const INPUT = lazy((call) => {
  try {
    return call.input;
  } catch {
    // Validation refuses it, after the middleware.
    return undefined;
  }
});
const HEADERS = lazy((call) => call.request.headers);
const RESPONSE_HEADERS = lazy((call) => (call.responseHeaders ??= new Headers()));

function declaredError({ name, method }: Route, code: string, data: unknown): RpcError {
  const declaration = method.errors[code];
  if (declaration === undefined) throw invalid(`${name} declares no error ${show(code)}`);
  const { status, message } = declaration;
  return captureData(markDeclared(new RpcError(code, { status, message, data }), method));
}
