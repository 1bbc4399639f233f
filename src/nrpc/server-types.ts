/// <reference lib="esnext.disposable" preserve="true" />
import type { DescMessage, DescService, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import type { Source } from '../async/source-pump.js';
import type { Service, DiscoveryOptions, StopOptions } from '../service/service.js';
import type { NrpcCallOptions } from './client-types.js';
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

/** What a method knows about its call. */
export interface NrpcContext {
  /** Aborts when a stream's caller has gone, or the answer can no longer be sent. Its `reason` says why. */
  readonly signal: AbortSignal;
  /** The subject parameters of all three levels. */
  readonly params: Params;
  readonly encoding: Encoding;
}

/** The options of `serveNrpc`. `name` defaults to the service's, as in `depot_Stock`, and `version` to `0.0.0`. */
export interface NrpcServeOptions<L = undefined> extends DefinitionOptions<L>, DiscoveryOptions {
  /** Whether to answer `$SRV` discovery. By default it does if it may; with `true`, a denial goes to `onError`. */
  discovery?: boolean | undefined;
  /** Serves only these values of package and service parameters, and publishes with them. */
  params?: Params | undefined;
  /** Servers in one group share the requests. Default: none, so that each gets all, as polling needs. */
  queueGroup?: string | false | undefined;
  /** Calls that run at once; a stream counts until it ends. `Infinity` is allowed. Default 1024. */
  concurrency?: number | undefined;
  /** Calls that may wait for their turn; more get `SERVERTOOBUSY`. Default: `limits.maxBacklog`. */
  maxBacklog?: number | undefined;
  /** How long a caller waits for its turn before it gets `SERVERTOOBUSY`. Default 4000. */
  maxWaitMs?: number | undefined;
  /** Each `NoRequest` message is published once in each of these. Default `['protobuf']`. */
  encodings?: readonly Encoding[] | undefined;
}

type Awaitable<T> = T | Promise<T>;
type Reply<O extends DescMessage> = MessageInitShape<O> | (Is<O, 'nrpc.Void'> extends true ? void : never);

interface Results<O extends DescMessage> {
  unary: Reply<O>;
  streamed: Source<MessageInitShape<O>>;
  either: Reply<O> | Source<MessageInitShape<O>>;
  noReply: unknown;
  noRequest: never;
}

type Published<S extends DescService> = {
  [K in MethodName<S>]: PatternOf<S, K, undefined> extends 'noRequest' ? K : never;
}[MethodName<S>];

/**
 * An implementation of a service: an object or class instance with methods under their camelCase
 * names. `L` is the `streamed` option. Callers of a method that is left out get an error.
 */
export type NrpcMethods<S extends DescService, L extends StreamedList<S> = undefined> = {
  [K in Exclude<MethodName<S>, Published<S>>]?: (
    request: MessageShape<Input<S, K>>,
    ctx: NrpcContext,
  ) => Awaitable<Results<Output<S, K>>[PatternOf<S, K, L>]>;
};

/** A running nRPC server. `bus.close()` stops it too. */
export interface NrpcServer<S extends DescService>
  extends Pick<Service, 'id' | 'info' | 'stats' | 'reset'>, AsyncDisposable {
  /** What it subscribes to, such as `acme.*.stock.>`. */
  readonly subject: string;
  /** A function for each `NoRequest` method, which resolves once the NATS server has the message. */
  readonly publish: {
    readonly [K in Published<S>]: (
      message: MessageInitShape<Output<S, K>>,
      options?: number | NrpcCallOptions,
    ) => Promise<void>;
  };
  /** Resolves once it has stopped, to the error that stopped it, if any. Never rejects. */
  readonly stopped: Promise<Error | undefined>;
  /** Takes no new calls, and finishes those under way within the grace period. */
  stop(options?: StopOptions): Promise<void>;
}
