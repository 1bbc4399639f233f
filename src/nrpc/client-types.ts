import type { DescMessage, DescService, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import type { Stream } from '../sections/section.js';
import type { CallOptions } from '../transport/call-options.js';
import type {
  DefinitionOptions,
  Encoding,
  Input,
  Is,
  MethodName,
  Output,
  Params,
  PatternOf,
  StreamedList,
} from './definition-types.js';

/** The options of `createNrpcClient`. `timeout` and `idleTimeout` are defaults for its calls. */
export interface NrpcClientOptions<L = undefined>
  extends DefinitionOptions<L>, Omit<CallOptions, 'signal' | 'retry'> {
  /** Subject parameters of any level, for every call. */
  params?: Params | undefined;
  /** Default `'protobuf'`. */
  encoding?: Encoding | undefined;
}

/** The options of one call. In a streamed reply, keep-alives restart `idleTimeout` as items do. */
export interface NrpcCallOptions extends Omit<CallOptions, 'retry'> {
  /** Subject parameters of any level. They override those of the client. */
  params?: Params | undefined;
}

/** The options of `poll`. */
export interface PollOptions extends Omit<NrpcCallOptions, 'idleTimeout'> {
  /** Ends after so many replies, and makes fewer a `TIMEOUT`. Default: all that come within `timeout`. */
  count?: number | undefined;
}

export type SubscribeOptions = Pick<NrpcCallOptions, 'params' | 'signal'>;

type Call<I extends DescMessage, Result, Options = number | NrpcCallOptions> =
  Is<I, 'nrpc.Void'> extends true
    ? (request?: MessageInitShape<I>, options?: Options) => Result
    : (request: MessageInitShape<I>, options?: Options) => Result;

interface Pollable<I extends DescMessage, Reply> {
  /** Collects the replies of several servers. The method must have the option `pollingEnabled`. */
  poll: Call<I, Stream<Reply>, PollOptions>;
}

interface Callers<I extends DescMessage, Reply> {
  unary: Call<I, Promise<Reply>> & Pollable<I, Reply>;
  streamed: Call<I, Stream<Reply>>;
  either: Call<I, Promise<Reply> & Stream<Reply>> & Pollable<I, Reply>;
  noReply: Call<I, Promise<void>>;
  noRequest: (options?: SubscribeOptions) => Stream<Reply>;
}

/**
 * The methods of a service, under their camelCase names. `L` is the `streamed` option. Without it,
 * the result of a method that might be streamed is typed as both a promise and a stream; it is a
 * stream if the method has the option `streamedReply`, and a promise otherwise.
 */
export type NrpcClient<S extends DescService, L extends StreamedList<S> = undefined> = {
  readonly [K in MethodName<S>]: Callers<Input<S, K>, MessageShape<Output<S, K>>>[PatternOf<S, K, L>];
};
