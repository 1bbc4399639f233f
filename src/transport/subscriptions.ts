import { ChurnMap } from '../async/churn-map.js';
import { ignore } from '../async/promises.js';
import { nextTurn } from '../async/turns.js';
import { BusError, type ErrorReporter } from '../errors.js';
import { closedError, subscriptionError } from './client-errors.js';
import type { Connection, Message } from './connection.js';

export interface SubscribeOptions {
  queue?: string;
  onMessage: (message: Message) => void;
  /** The subscription is over: the server has refused it, at once or later. Default: the transport's `onError`. */
  onError?: (error: BusError) => void;
  /** A move to another node may lose or repeat messages on `subject`. It is called before any of those. */
  onDoubt?: (subject: string) => void;
}

/** Neither method throws or rejects. */
export interface Subscription {
  unsubscribe(): void;
  /** Unsubscribes, but first delivers what the server has already sent. */
  drain(): Promise<void>;
}

interface Entry {
  readonly subject: string;
  readonly options: Parameters<Connection['subscribe']>[1];
  handle: ReturnType<Connection['subscribe']>;
  /** Whether the present server is known to have it. */
  proven: boolean;
  refuse(error: BusError): void;
}

/** Runs an operation of the client. Resolves to false if it fails, or if the connection drops first. */
type WhileConnected = (operation: () => Promise<void>) => Promise<boolean>;

/** The subscriptions of a connection. It finds out which of them a refusal is about, where the client cannot. */
export class Subscriptions {
  readonly #connection: Connection;
  readonly #onError: ErrorReporter;
  readonly #whileConnected: WhileConnected;
  readonly #entries = new ChurnMap<Entry, Entry>();
  #timesOverLimit = 0;
  #search: Promise<boolean> | undefined;

  constructor(connection: Connection, onError: ErrorReporter, whileConnected: WhileConnected) {
    this.#connection = connection;
    this.#onError = onError;
    this.#whileConnected = whileConnected;
  }

  add(subject: string, { queue, onMessage, onError, onDoubt }: SubscribeOptions): Subscription {
    const callback = (error: Error | null, message: Message): void => {
      if (error) return entry.refuse(subscriptionError(subject, error));
      entry.proven = true;
      try {
        onMessage(message);
      } catch (thrown) {
        this.#onError(thrown, { subject });
      }
    };
    const refuse = (error: BusError): void => {
      if (!this.#entries.delete(entry)) return;
      entry.handle.unsubscribe();
      try {
        if (onError) onError(error);
        else this.#onError(error, { subject });
      } catch (thrown) {
        this.#onError(thrown, { subject });
      }
    };
    const options = { queue, callback, onDoubt };
    const entry: Entry = { subject, options, handle: this.#open(subject, options), proven: false, refuse };
    this.#entries.set(entry, entry);
    return {
      unsubscribe: () => {
        this.#entries.delete(entry);
        entry.handle.unsubscribe();
      },
      drain: async () => {
        this.#entries.delete(entry);
        await this.#whileConnected(() => entry.handle.drain());
        entry.handle.unsubscribe();
      },
    };
  }

  /** Resolves to true once each subscription made so far is in place or has heard of its refusal. */
  async confirm(): Promise<boolean> {
    const unproven = this.#unproven();
    if (!(await this.#roundTrip())) return false;
    if (this.#search) return this.#search;
    for (const entry of unproven) entry.proven = true;
    return true;
  }

  /** The next server may judge them otherwise. */
  serverChanged(): void {
    for (const entry of this.#entries.list()) entry.proven = false;
  }

  /** A reload takes a subscription away without naming its queue group. Asked again, the server is exact. */
  denied(subject: string): void {
    for (const entry of this.#entries.list()) if (entry.subject === subject) this.#renew(entry);
  }

  /** The server says only that some subscription was one too many. */
  overLimit(): void {
    this.#timesOverLimit++;
    this.#search ??= this.#findRefused();
  }

  /** Asks for each doubtful subscription again, one at a time. */
  async #findRefused(): Promise<boolean> {
    try {
      while (await this.#roundTrip()) {
        const suspects = this.#unproven();
        if (suspects.length === 0) return true;
        for (const entry of suspects) if (!(await this.#examine(entry))) return false;
      }
      return false;
    } finally {
      this.#search = undefined;
    }
  }

  async #examine(entry: Entry): Promise<boolean> {
    if (entry.proven || !this.#entries.get(entry)) return true;
    const before = this.#timesOverLimit;
    this.#renew(entry);
    if (!(await this.#roundTrip())) return false;
    if (this.#timesOverLimit === before) return (entry.proven = true);
    const reason = 'this connection has as many as max_subscriptions allows';
    entry.refuse(
      new BusError('PERMISSION', `the server refused a subscription to ${entry.subject}: ${reason}`),
    );
    return true;
  }

  #renew(entry: Entry): void {
    entry.handle.drain().catch(ignore);
    try {
      entry.handle = this.#open(entry.subject, entry.options);
    } catch (error) {
      entry.refuse(error as BusError);
    }
  }

  #open(subject: string, options: Entry['options']): Entry['handle'] {
    try {
      return this.#connection.subscribe(subject, options);
    } catch (error) {
      throw closedError(error);
    }
  }

  #unproven(): Entry[] {
    return this.#entries.list().filter(({ proven }) => !proven);
  }

  /** A status reaches us some microtasks after the pong that followed it. */
  #roundTrip(): Promise<boolean> {
    return this.#whileConnected(async () => {
      await this.#connection.flush();
      await new Promise<void>(nextTurn);
    });
  }
}
