import type { Observable } from 'rxjs';
import type { ServeOptions } from '../../bus/serving/serve.js';
import type { Batch } from '../batch.js';
import type { Checkpoint } from '../checkpoint.js';
import type { Contract, MetaOf } from '../contract.js';
import type { Cursor } from '../cursor-types.js';
import type { DataSchema, SentItem, StreamMethod, UnaryMethod } from '../method.js';
import type { Middleware } from '../middleware.js';
import type { RpcError } from '../rpc-error.js';
import type { Received, Sent } from '../schema.js';

/** What `state` and middleware know of a call. It is a plain object, which may be spread. */
export interface ServerContext<State = unknown, Meta = unknown, Position = string | number> {
  readonly method: string;
  /** The method's `meta`. */
  readonly meta: Meta;
  /** The input as it came, not yet validated. */
  readonly input: unknown;
  /** Aborts when the answer is no longer wanted or can no longer be sent. Its `reason` says why. */
  readonly signal: AbortSignal;
  /** When the caller stops waiting, on the `Date.now()` clock. */
  readonly deadline: number | undefined;
  readonly partition: number;
  readonly wsid: bigint;
  /** With `balance`: rises with each new owner of the partition. */
  readonly epoch: bigint | undefined;
  readonly headers: Headers;
  /** They leave with the answer, or with a stream's first item. */
  readonly responseHeaders: Headers;
  /** What `state` returned. */
  readonly state: State;
  readonly cursor: Position | undefined;
  /** How many items of the stream the caller says that it has already. Trust it no more than the input. */
  readonly delivered: number;
  readonly upload: AsyncIterable<Uint8Array> | undefined;
}

/** What a handler knows of its call. */
export interface MethodContext<
  State = unknown,
  Errors = unknown,
  Upload = boolean,
  Position = string | number,
  Meta = unknown,
> extends Omit<ServerContext<State, Meta>, 'cursor' | 'upload'> {
  /** If it is there, go on strictly after it. It comes from the caller: trust it no more than the input. */
  readonly cursor: Position | undefined;
  /** It ends whole or throws. */
  readonly upload: Upload extends true ? AsyncIterable<Uint8Array> : undefined;
  /** Makes one of the method's declared errors, to throw. */
  readonly error: <Code extends keyof Errors & string>(
    code: Code,
    ...data: DataArgument<Sent<DataSchema<Errors[Code]>>>
  ) => RpcError<Code>;
}

type DataArgument<Data> = [Data] extends [never]
  ? [data?: unknown]
  : undefined extends Data
    ? [data?: Data]
    : [data: Data];

/** A handler for each method of a contract. */
export type Handlers<Of extends Contract, State = unknown> = {
  readonly [Name in keyof Of['methods']]: Handler<Of['methods'][Name], State>;
};

type Handler<Method, State> =
  Method extends UnaryMethod<infer Input, infer Output, infer Errors, infer Upload, infer Meta>
    ? (
        input: Received<Input>,
        ctx: MethodContext<State, Errors, Upload, never, Meta>,
      ) => Awaitable<Sent<Output>>
    : Method extends StreamMethod<
          infer Input,
          infer Item,
          infer Sections,
          infer Errors,
          infer Upload,
          infer Position,
          infer Meta
        >
      ? (
          input: Received<Input>,
          ctx: MethodContext<State, Errors, Upload, Position, Meta>,
        ) =>
          | Source<Yielded<Item, Sections> | Checkpoint<Readonly<Position>>>
          | Promise<Source<Yielded<Item, Sections> | Checkpoint<Readonly<Position>>>>
      : never;

type Yielded<Item, Sections> =
  | Batch<SentItem<Item, Sections>>
  | (Sections extends object
      ? {
          [Name in keyof Sections]: {
            section: Name;
            value: Sent<Sections[Name]> | Batch<Sent<Sections[Name]>>;
          };
        }[keyof Sections]
      : Sent<Item>);

/** An array is an iterable too; naming it gives a mistake in one a message that says what is wrong. */
type Source<Item> = AsyncIterable<Item> | Iterable<Item> | Observable<Item> | Item[];
type Awaitable<T> = T | Promise<T>;

/** What `state` and middleware get, whichever method of the contract is called. */
type ContextOf<Of extends Contract, State> = ServerContext<
  State,
  MetaOf<Of>,
  string | number | TuplesOf<Of['methods'][keyof Of['methods']]>
>;

type TuplesOf<Method> = Method extends { readonly cursor: ((item: never) => infer Position) | undefined }
  ? Cursor extends Position
    ? never
    : Exclude<Position, string | number>
  : never;

/** The options of `serveContract`. Those of `bus.serve`, such as `balance` and `version`, pass through. */
export interface ServeContractOptions<Of extends Contract, State = undefined> extends Omit<
  ServeOptions,
  'queue' | 'handler'
> {
  /** Runs first and gives `ctx.state`, or throws a `StatusError`. Write it above `handlers`, for its type. */
  state?: ((ctx: ContextOf<Of, undefined>) => Awaitable<State>) | undefined;
  /** First outermost. Input is validated inside it. */
  use?: readonly Middleware<ContextOf<Of, State>>[] | undefined;
  /** Calls at once in this instance, by method; a stream counts until it ends. The rest wait in a bounded line. */
  limits?: { readonly [Name in keyof Of['methods']]?: number | undefined } | undefined;
  /** A larger input gets 413 before it is parsed. Default: the bus's `maxBufferedBytes`. */
  maxInputBytes?: number | undefined;
  handlers: Handlers<Of, State>;
}
