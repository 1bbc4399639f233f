import type { DescMessage, DescService, MessageShape, Registry } from '@bufbuild/protobuf';

/** How a message is written. */
export type Encoding = 'protobuf' | 'json';

/** Values of subject parameters, by name. */
export type Params = Readonly<Record<string, string>>;

export type MethodName<S extends DescService> = keyof S['method'] & string;
export type Input<S extends DescService, K extends MethodName<S>> = S['method'][K]['input'];
export type Output<S extends DescService, K extends MethodName<S>> = S['method'][K]['output'];

/** The value of the `streamed` option. */
export type StreamedList<S extends DescService> = readonly MethodName<S>[] | undefined;

export type Is<D extends DescMessage, Name> = MessageShape<D>['$typeName'] extends Name ? true : false;

export type Pattern = 'unary' | 'streamed' | 'noReply' | 'noRequest';

/** Generated types do not show options, so without a list or the `stream` keyword it may be `'either'`. */
export type PatternOf<S extends DescService, K extends MethodName<S>, L extends StreamedList<S>> =
  Is<Input<S, K>, 'nrpc.NoRequest'> extends true
    ? 'noRequest'
    : Is<Output<S, K>, 'nrpc.NoReply'> extends true
      ? 'noReply'
      : L extends readonly string[]
        ? K extends L[number]
          ? 'streamed'
          : 'unary'
        : S['method'][K]['methodKind'] extends 'server_streaming'
          ? 'streamed'
          : 'either';

/** How to read a service descriptor. Clients and servers both take these. */
export interface DefinitionOptions<L> {
  /**
   * Every method that has the option `streamedReply`, which generated types do not show. It makes
   * the types exact and changes no behaviour; a list that differs from the descriptor is refused.
   */
  streamed?: L | undefined;
  /** Replaces the package part of the subjects. May be empty. */
  packageSubject?: string | undefined;
  /** The types that a `google.protobuf.Any` may hold. Only JSON needs them. */
  registry?: Registry | undefined;
}
