// Where `ibus-nats/otel` plugs in, for all the buses of a process. It imports nothing at run time,
// so that contracts can use it in a web page.

export type Side = 'client' | 'server';
export type HeaderRecord = Readonly<Record<string, string | readonly string[]>>;

/** What is known of a call as it starts. */
export interface CallStart {
  readonly system: 'ibus' | 'nrpc';
  readonly side: Side;
  /** A queue, or the full name of an nRPC service. */
  readonly service: string;
  /** What was asked for. It is anybody's free text, unless `declared`. */
  readonly method: string;
  readonly declared: boolean;
  readonly partition?: number;
  readonly header?: HeaderRecord;
}

/** Follows one side of one call. A server's call counts as waiting until `run`. */
export interface Observation {
  /** On the client's side: what to send in place of the call's own header. */
  readonly header?: HeaderRecord;
  /** The same for a header that is made later, as each attempt's may be. */
  propagate(header: HeaderRecord | undefined): HeaderRecord | undefined;
  /** Runs the handler as part of the call. */
  run<T>(handler: () => T): T;
  /** A handler that has started waits in a line of its own, or does so no longer. */
  waiting(waits: boolean): void;
  streamOpened(): void;
  retried(): void;
  repaired(): void;
  end(status: number | undefined, error: unknown): void;
}

export interface Observer {
  start(call: CallStart): Observation;
}

/** Empty while telemetry is off. */
export const telemetry: { observer?: Observer | undefined } = {};

/** The observation of each `Request` that is being handled. */
export const observations = new WeakMap<object, Observation>();

const methodsByQueue = new Map<string, Set<string>>();

/** Makes these resources fit for metric labels, which free text is not. */
export function declareMethods(queue: string, methods: Iterable<string>): void {
  methodsByQueue.set(queue, new Set([...(methodsByQueue.get(queue) ?? []), ...methods]));
}

export function isDeclared(queue: string, resource: string): boolean {
  return methodsByQueue.get(queue)?.has(resource) ?? false;
}
