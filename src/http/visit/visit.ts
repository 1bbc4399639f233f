// A request and its answer as the routes see them, whichever server they came through.
import type { Header } from './headers.js';
import type { GatewayTarget } from './target.js';

export interface WebRequest {
  readonly method: string;
  /** A path with its query, or a whole URL. */
  readonly url: string;
  /** What a framework has taken off the front of `url`. */
  readonly mountPath: string;
  header(lowerName: string): string | undefined;
  /** With the changes that `authorize` has made. */
  headers(): Header[];
  /** The whole body. Refuses one over `limit` with a 413 as soon as that is known. */
  readBody(limit: number, signal: AbortSignal): Promise<Uint8Array>;
  /** The body piece by piece, in place of `readBody`. */
  openBody(): BodySource;
}

export interface BodySource {
  /** Nothing at the end. Rejects with a 400 if the body breaks off. */
  read(): Promise<Uint8Array | undefined>;
  /** Throws the rest away, since most clients read no answer until they have sent everything. */
  discard(): void;
}

/** An answer is either sent whole, or started, written and ended. */
export interface WebResponse {
  readonly isStarted: boolean;
  readonly isEnded: boolean;
  /** Whether the client has yet to take something that was written. */
  readonly isBehind: boolean;
  hasHeader(name: string): boolean;
  setHeader(name: string, value: string): void;
  appendHeader(name: string, value: string): void;
  send(status: number, body: Uint8Array | undefined): void;
  /** @param kind A file, unlike records, does not itself show whether it is whole. */
  start(status: number, kind: 'records' | 'file'): void;
  /** Gives a promise while the client is behind, which rejects if the visit is aborted. */
  write(bytes: Uint8Array): Promise<void> | undefined;
  end(bytes?: Uint8Array): void;
  /** Ends the answer so that the client cannot take it for whole. */
  cutOff(): void;
}

/** One HTTP request and its answer. */
export interface Visit {
  readonly request: WebRequest;
  readonly response: WebResponse;
  /** Aborts if the client leaves before the answer has ended, or a shutdown cuts it short. */
  readonly signal: AbortSignal;
  /** Asks the operator's hook, which gets the request as its server has it. */
  authorize(target: GatewayTarget | undefined): boolean | Promise<boolean>;
  /** Set by a route whose client will go on elsewhere, so that a shutdown need not wait for it. */
  mayHandOver?: boolean;
}
