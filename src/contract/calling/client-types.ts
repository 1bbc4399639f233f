import type { HeadersInput } from '../../bus/headers.js';
import type { UploadSource } from '../../codec/request.js';
import type { Stream } from '../../sections/section.js';
import type { Retry } from '../../transport/call-options.js';
import type { Contract } from '../contract.js';
import type { Cursor, ReceivedItem, SentItem, StreamMethod, UnaryMethod } from '../method.js';
import type { Middleware } from '../middleware.js';
import type { Received, Sent } from '../schema.js';

/** The options of one call. Times are in milliseconds; `Infinity` is allowed. */
export interface MethodOptions<Position = Cursor> {
  /** For the whole call, retries included. Default 10 000, and none for a stream. */
  timeout?: number;
  /** The longest wait for the next item, not counting time that the reader is paused. */
  idleTimeout?: number;
  /** Cancels the call, also at the handler. */
  signal?: AbortSignal;
  /** Default `'idempotent'` for a method that says so or has a cursor, else `'safe'`. Only `'idempotent'` resumes. */
  retry?: Retry;
  /** Added to the client's own. */
  headers?: HeadersInput;
  /** Hears the headers of the answer. */
  onHeaders?: (headers: Headers) => void;
  /** Chooses the partition, in place of the method's `key`. Default 0. */
  wsid?: number | bigint;
  /** For a method with `upload`: its bytes, whole or from any iterable, Node stream or web stream. */
  upload?: UploadSource;
  /** For a stream with a `cursor`: starts after this one. */
  cursor?: Position;
}

/** What a client's middleware knows of a call. It runs once, however often the call is retried or resumed. */
export interface ClientContext {
  readonly method: string;
  readonly input: unknown;
  /** Change them before `next`. */
  readonly headers: Headers;
  /** Empty until the answer begins. */
  readonly responseHeaders: Headers;
  readonly signal: AbortSignal | undefined;
}

/** The options of `createClient`. */
export interface ClientOptions<Validate extends boolean = boolean> {
  /** Sent with every call. */
  headers?: HeadersInput;
  /** First outermost. After a failure it may call `next` again, unless an item has been delivered. */
  use?: readonly Middleware<ClientContext>[];
  /** With `false`, answers are neither checked nor transformed, and are typed as they were sent. */
  validate?: Validate;
  /** The default for unary calls. */
  timeout?: number;
  /** The default for all calls. */
  retry?: Retry;
}

/** A function for each method of a contract. A stream is cold: each reading of it makes a call. */
export type Client<Of extends Contract, Validate extends boolean = true> = {
  readonly [Name in keyof Of['methods']]: ClientMethod<Of['methods'][Name], Validate>;
};

type ClientMethod<Method, Validate> =
  Method extends UnaryMethod<infer Input, infer Output, unknown, infer Upload>
    ? Call<Sent<Input>, Upload, never, Promise<Validate extends true ? Received<Output> : Sent<Output>>>
    : Method extends StreamMethod<
          infer Input,
          infer Item,
          infer Sections,
          unknown,
          infer Upload,
          infer Position
        >
      ? Call<
          Sent<Input>,
          Upload,
          Position,
          Stream<Validate extends true ? ReceivedItem<Item, Sections> : SentItem<Item, Sections>>
        >
      : never;

type Call<Input, Upload, Position, Result> = Upload extends true
  ? (input: Input, options: MethodOptions<Position> & Required<Pick<MethodOptions, 'upload'>>) => Result
  : undefined extends Input
    ? (input?: Input, options?: number | Omit<MethodOptions<Position>, 'upload'>) => Result
    : (input: Input, options?: number | Omit<MethodOptions<Position>, 'upload'>) => Result;
