import type { HeadersInput } from '../../bus/headers.js';
import type { UploadSource } from '../../codec/request.js';
import type { Stream } from '../../sections/section.js';
import type { Retry } from '../../transport/call-options.js';
import type { Contract } from '../contract.js';
import type { ReceivedItem, SentItem, StreamMethod, UnaryMethod } from '../method.js';
import type { Middleware } from '../middleware.js';
import type { Received, Sent } from '../schema.js';

/** Headers, or a function that gives them anew for each attempt, such as with a fresh token. */
export type HeadersSource =
  HeadersInput | (() => HeadersInput | undefined | Promise<HeadersInput | undefined>);

/** What `onRetry` hears. */
export interface RetryEvent {
  readonly method: string;
  /** The number of the attempt that has just failed, from 1. */
  readonly attempt: number;
  readonly error: Error;
}

/** The options of one call. Times are in milliseconds; `Infinity` is allowed. */
export interface MethodOptions<Position = string | number> {
  /** For the whole call, retries included. Default 10 000, not counting an upload that moves; none for a stream. */
  timeout?: number | undefined;
  /** The longest wait for the next item, not counting time that the reader is paused. */
  idleTimeout?: number | undefined;
  /** Cancels the call, also at the handler. */
  signal?: AbortSignal | undefined;
  /** A handler's `ctx`. The call ends when that one is cancelled, and by its deadline. Headers are not passed on. */
  parent?: { readonly signal: AbortSignal; readonly deadline?: number | undefined } | undefined;
  /** Default `'idempotent'` for a method that says so or has a cursor, else `'safe'`. Only `'idempotent'` resumes. */
  retry?: Retry | undefined;
  /** How long a stream tries without being served. Default: the client's. */
  resumeFor?: number | undefined;
  /** Hears of each retry and resume, after the client's own. */
  onRetry?: ((event: RetryEvent) => void) | undefined;
  /** Added to the client's own. */
  headers?: HeadersSource | undefined;
  /** Hears the headers of the answer, and again each time that a stream resumes. */
  onHeaders?: ((headers: Headers) => void) | undefined;
  /** Chooses the partition, in place of the method's `key`. Default 0. */
  wsid?: number | bigint | undefined;
  /** For a method with `upload`: its bytes, as a whole, a `Blob`, or any iterable, Node stream or web stream. */
  upload?: UploadSource | undefined;
  /** For a stream with a `cursor`: starts after this one. */
  cursor?: Position | undefined;
}

/** What a client's middleware knows of a call. It runs once, however often the call is retried or resumed. */
export interface ClientContext<Meta = unknown> {
  readonly method: string;
  /** The method's `meta`. */
  readonly meta: Meta;
  readonly input: unknown;
  /** Change them before `next`. A change wins over what a `headers` function gives, which is not shown here. */
  readonly headers: Headers;
  /** Empty until the answer begins. */
  readonly responseHeaders: Headers;
  readonly signal: AbortSignal | undefined;
}

/** The options of `createClient`. */
export interface ClientOptions<Validate extends boolean = boolean, Meta = unknown> {
  /** Sent with every call. */
  headers?: HeadersSource | undefined;
  /** First outermost. After a failure it may call `next` again, if nothing was delivered or the stream can resume. */
  use?: readonly Middleware<ClientContext<Meta>>[] | undefined;
  /** With `false`, answers are neither checked nor transformed, and are typed as they were sent. */
  validate?: Validate | undefined;
  /** The default for unary calls. */
  timeout?: number | undefined;
  /** The default for all calls. */
  retry?: Retry | undefined;
  /** How long a stream tries without being served. Default 30 000. */
  resumeFor?: number | undefined;
  /** Hears of each retry and resume. */
  onRetry?: ((event: RetryEvent) => void) | undefined;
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
  ? (input: Input, options: MethodOptions<Position> & { upload: UploadSource }) => Result
  : undefined extends Input
    ? (input?: Input, options?: number | Omit<MethodOptions<Position>, 'upload'>) => Result
    : (input: Input, options?: number | Omit<MethodOptions<Position>, 'upload'>) => Result;
