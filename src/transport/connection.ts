/** The headers of a NATS message. Lookup is case-sensitive, and a missing name gives `''`. */
export interface MessageHeaders {
  /** The status of a message from the server itself, such as 503 for no responders; else 0. */
  readonly code: number;
  get(name: string): string;
}

/** A NATS message, as a `Connection` delivers it. */
export interface Message {
  readonly subject: string;
  readonly reply?: string;
  readonly data: Uint8Array;
  /** Parsed on first use, which throws if a peer sent malformed ones. */
  readonly headers?: MessageHeaders;
}

/** What the bus needs of a NATS connection. Those of `nats` 2 and `@nats-io/*` 3 both fit. */
// Method syntax matters here: the fit depends on its looser check of parameters.
export interface Connection {
  readonly info?: { max_payload: number };
  /** `data` may be overwritten once its receiver has answered, so it must not reach a receiver uncopied. */
  publish(subject: string, data: Uint8Array, options?: { reply?: string; headers?: MessageHeaders }): void;
  subscribe(
    subject: string,
    options: { queue?: string; callback: (error: Error | null, message: Message) => void },
  ): { unsubscribe(): void; drain(): Promise<void> };
  flush(): Promise<void>;
  status(): AsyncIterable<{ type: string }>;
  closed(): Promise<void | Error>;
}

/** The state of the connection. `'closed'` is final. */
export type ConnectionState = 'connected' | 'disconnected' | 'closed';

export const DEFAULT_MAX_PAYLOAD = 1024 * 1024;
