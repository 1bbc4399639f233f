import { READY } from '../async/promises.js';
import { freshScope } from '../async/scope.js';
import { SignalWatch } from '../async/signal-watch.js';
import { BusError, tooLarge, type ErrorReporter } from '../errors.js';
import { closedError, deniedSubject, isOverSubscriptionLimit } from './client-errors.js';
import { isDown, mendClient, stopStatuses } from './client-internals.js';
import {
  DEFAULT_MAX_PAYLOAD,
  type Connection,
  type ConnectionState,
  type MessageHeaders,
} from './connection.js';
import { headersSize, toHeaders, type HeaderValues } from './headers.js';
import { PublishBatch } from './publish-batch.js';
import { uniqueToken } from './subjects.js';
import { Subscriptions, type SubscribeOptions, type Subscription } from './subscriptions.js';

export type { SubscribeOptions, Subscription };

/** What we read of a server's greeting. The in-memory connection gives only the limit. */
interface ServerInfo {
  readonly max_payload: number;
  readonly version?: string;
  readonly headers?: boolean;
}

export interface TransportWatcher {
  /** `error` says why, when the state is `'closed'`. */
  stateChanged?(state: ConnectionState, error: BusError | undefined): void;
  /** Returns true if it dealt with the error. One that nobody claims goes to `onError`. */
  publishDenied?(subject: string, error: BusError): boolean;
}

/** A NATS connection made safe to build on: guarded callbacks, `BusError`s, and one status watcher. */
export class Transport {
  /** Reports an error that has no caller to go to. Never throws. */
  readonly onError: ErrorReporter;
  /** Shared by all the calls on this connection. */
  readonly signals = new SignalWatch();
  readonly #connection: Connection;
  readonly #batch: PublishBatch;
  readonly #subscriptions: Subscriptions;
  readonly #watchers = new Set<TransportWatcher>();
  readonly #statuses: AsyncIterable<{ type: string }>;
  /** The client forgets `info` as it redials, some microtasks before its status says so. */
  readonly #hasInfo: boolean;
  #state: ConnectionState;
  #closedError: BusError | undefined;
  #lastInfo: ServerInfo;
  #lastDenied = '';
  /** Shared by all who ask before it begins, since each one walks every subscription. */
  #nextConfirmation: Promise<void> | undefined;

  constructor(connection: Connection, onError: ErrorReporter) {
    this.onError = onError;
    this.#connection = connection;
    this.#batch = new PublishBatch(connection, this);
    this.#subscriptions = new Subscriptions(connection, onError, (work) => this.#whileConnected(work));
    this.#hasInfo = 'info' in connection;
    this.#state = isDown(connection) ? 'disconnected' : 'connected';
    this.#lastInfo = connection.info ?? { max_payload: DEFAULT_MAX_PAYLOAD };
    this.#statuses = connection.status();
    // A bus that is made while a request is served must not keep that request's context.
    freshScope().runInAsyncScope(() => {
      this.#followStatus().catch(onError);
      void connection.closed().then((cause) => this.#close(closedError(cause ?? undefined)));
    });
  }

  get state(): ConnectionState {
    return this.#state;
  }

  /** Why it is closed, once it is. */
  get closedError(): BusError | undefined {
    return this.#closedError;
  }

  /** While this is false, whatever is published may be lost without a sign. */
  get connected(): boolean {
    return this.#state === 'connected' && (!this.#hasInfo || this.#connection.info !== undefined);
  }

  get maxPayload(): number {
    return this.#info.max_payload;
  }

  get serverVersion(): string | undefined {
    return this.#info.version;
  }

  /** False on a server from before 2.2 or with `no_header_support`, where `publish` leaves headers out. */
  get carriesHeaders(): boolean {
    const { version, headers = version === undefined } = this.#info;
    return headers;
  }

  /** The last known. A server may change it at any time, and the client forgets it while redialling. */
  get #info(): ServerInfo {
    return (this.#lastInfo = this.#connection.info ?? this.#lastInfo);
  }

  /** A fresh subject under the connection's `inboxPrefix`. */
  newInbox(): string {
    const { options } = this.#connection as { options?: { inboxPrefix?: string } };
    return `${options?.inboxPrefix || '_INBOX'}.${uniqueToken()}`;
  }

  /** Throws `TOO_LARGE` or `CLOSED`. The caller has checked `subject`, and never touches `data` again. */
  publish(subject: string, data: Uint8Array, reply?: string, values?: HeaderValues): void {
    this.#batch.add({ subject, data, reply, headers: this.#checkMessage(data, values) });
  }

  /** Like `publish`, but while the connection is down the message waits for it. */
  publishOnceConnected(subject: string, data: Uint8Array, values?: HeaderValues): void {
    if (this.connected) return this.publish(subject, data, undefined, values);
    this.#checkMessage(data, values);
    this.#nextState()
      .then(() => this.#closedError ?? this.publishOnceConnected(subject, data, values))
      .catch((error: unknown) => this.onError(error, { subject }));
  }

  /** For small notices whose loss the protocol survives: sends one if it can, and never throws. */
  notify(subject: string, data: Uint8Array): void {
    if (this.connected) this.publish(subject, data);
  }

  /** Throws `CLOSED`. A throw in a callback goes to `onError`; in the client it would stop all reading. */
  subscribe(subject: string, options: SubscribeOptions): Subscription {
    if (this.#closedError) throw this.#closedError;
    return this.#subscriptions.add(subject, options);
  }

  /** Resolves to true once the server has all that was sent, or to false if the connection drops first. */
  flush(): Promise<boolean> {
    return this.#whileConnected(() => this.#connection.flush());
  }

  /** Resolves once the server has our subscriptions and any refusal has been told, across reconnects. */
  confirm(): Promise<void> {
    return (this.#nextConfirmation ??= READY.then(async () => {
      this.#nextConfirmation = undefined;
      while (!(await this.#subscriptions.confirm())) {
        if (this.#closedError) throw this.#closedError;
        await this.#nextState();
      }
    }));
  }

  /** Returns the function that ends the watch. */
  watch(watcher: TransportWatcher): () => void {
    this.#watchers.add(watcher);
    return () => void this.#watchers.delete(watcher);
  }

  /** Lets go of the connection without closing it. */
  release(): void {
    this.#close(new BusError('CLOSED', 'the bus is closed'));
  }

  /** Returns the headers as they will be sent. */
  #checkMessage(data: Uint8Array, values: HeaderValues | undefined): MessageHeaders | undefined {
    if (this.#closedError) throw this.#closedError;
    const headers = values && this.carriesHeaders ? toHeaders(values) : undefined;
    const size = data.length + headersSize(headers);
    const { maxPayload } = this;
    if (size > maxPayload) throw tooLarge('a message', size, maxPayload, "the server's max_payload");
    return headers;
  }

  #nextState(): Promise<void> {
    return new Promise((resolve) => {
      const unwatch = this.watch({
        stateChanged: () => {
          unwatch();
          resolve();
        },
      });
    });
  }

  /** The client leaves some promises unsettled when it closes, so none is awaited bare. */
  #whileConnected(operation: () => Promise<void>): Promise<boolean> {
    this.#batch.send();
    if (!this.connected) return Promise.resolve(false);
    return new Promise((resolve) => {
      const settle = (done: boolean): void => {
        unwatch();
        resolve(done);
      };
      const unwatch = this.watch({ stateChanged: () => settle(false) });
      new Promise((started) => started(operation())).then(
        () => settle(true),
        () => settle(false),
      );
    });
  }

  async #followStatus(): Promise<void> {
    for await (const status of this.#statuses) {
      if (this.#closedError) return;
      mendClient(this.#connection, status);
      if (status.type === 'disconnect' || status.type === 'moved') this.#subscriptions.serverChanged();
      if (status.type === 'disconnect') this.#enter('disconnected');
      else if (status.type === 'reconnect') this.#enter('connected');
      else if (status.type === 'error') this.#serverComplained(status);
    }
  }

  #serverComplained(status: object): void {
    const publish = deniedSubject(status, 'publish');
    const subscription = deniedSubject(status, 'subscription');
    if (publish !== undefined) this.#reportDenial(publish);
    else if (subscription !== undefined) this.#subscriptions.denied(subscription);
    else if (isOverSubscriptionLimit(status, this.#connection)) this.#subscriptions.overLimit();
  }

  #reportDenial(subject: string): void {
    const error = new BusError('PERMISSION', `the server does not let this user publish to ${subject}`);
    let claimed = subject === this.#lastDenied;
    this.#lastDenied = subject;
    this.#tellWatchers(
      (watcher) => (claimed = (watcher.publishDenied?.(subject, error) ?? false) || claimed),
    );
    if (!claimed) this.onError(error, { subject });
  }

  #close(error: BusError): void {
    if (this.#closedError) return;
    this.#closedError = error;
    stopStatuses(this.#statuses);
    this.#enter('closed');
    this.#watchers.clear();
  }

  #enter(state: ConnectionState): void {
    // After a redial that fails late, the clients report the disconnect and the reconnect twice.
    if (state === this.#state) return;
    this.#state = state;
    this.#tellWatchers((watcher) => watcher.stateChanged?.(state, this.#closedError));
  }

  #tellWatchers(tell: (watcher: TransportWatcher) => unknown): void {
    for (const watcher of [...this.#watchers]) {
      try {
        tell(watcher);
      } catch (error) {
        this.onError(error);
      }
    }
  }
}
