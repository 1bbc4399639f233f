import { ignore } from '../../async/promises.js';
import { BusError, malformed, messageOf, show, type BusErrorCode } from '../../errors.js';
import { cancelled } from '../calling/call-options.js';
import { givenUp, type Reply, type Run, type TransportCall } from '../calling/transport.js';
import { EventParser, rawJson, runsOf, type ServerEvent } from './events.js';
import { initOf, urlOf } from './request.js';
import { EVENT_STREAM, HEARTBEAT_MS, SHUTTING_DOWN } from './wire.js';
import { after } from '../timing.js';
import { readError } from '../wire.js';

export type Fetch = (url: string, init: RequestInit) => Promise<Response>;

/** A network that has gone away may never close the connection. */
const SILENCE_MS = 3 * HEARTBEAT_MS;
const BUS_CODES =
  /^(TIMEOUT|NO_RESPONDERS|CANCELLED|SLOW_CONSUMER|DATA_LOSS|PEER_LOST|MALFORMED|PERMISSION)$/;

/** One HTTP request for a call. It owns the request, its timers and its listener on the call's signal. */
export class HttpExchange {
  readonly #call: TransportCall;
  readonly #remainingMs: number;
  readonly #controller = new AbortController();
  readonly #stopTimer: () => void;
  readonly #onAbort = (): void => this.#end(cancelled(this.#call.signal?.reason));

  constructor(call: TransportCall, remainingMs: number) {
    this.#call = call;
    this.#remainingMs = remainingMs;
    this.#stopTimer = after(remainingMs, () => this.#end(new BusError('TIMEOUT', 'the call timed out')));
    if (call.signal?.aborted) this.#onAbort();
    else call.signal?.addEventListener('abort', this.#onAbort);
  }

  /** For a stream it resolves with the first event, so that a break before that can be retried. */
  async run(send: Fetch, base: string): Promise<Reply> {
    const call = this.#call;
    const { signal } = this.#controller;
    try {
      signal.throwIfAborted();
      const init = await initOf(call, signal, (error) => this.#end(error));
      const response = await this.#hear(send(urlOf(base, call, this.#remainingMs), init));
      const refusal = response.ok
        ? undefined
        : this.#errorOf(response.status, await this.#hear(response.text()));
      // Not those of a proxy or a closing gateway: an ordered stream gives up its turn when it hears any.
      if (!refusal || givenUp.has(refusal)) call.onHeaders?.(response.headers);
      if (refusal) throw refusal;
      if (call.method.kind === 'stream') return { runs: await this.#open(response) };
      const text = await this.#hear(response.text());
      this.#end();
      return { value: text === '' ? undefined : rawJson(text) };
    } catch (error) {
      this.#end(error);
      throw signal.reason;
    }
  }

  async #open({ headers, body }: Response): Promise<AsyncIterable<Run>> {
    const type = headers.get('content-type');
    if (!body || !type?.startsWith(EVENT_STREAM))
      throw malformed(`the answer is of type ${show(type)}, and no stream from a gateway`);
    const reader = (body as ReadableStream<Uint8Array>).getReader();
    const parser = new EventParser();
    const nextEvents = async (): Promise<ServerEvent[]> => {
      for (;;) {
        const { done, value } = await this.#hear(reader.read());
        if (done) throw new BusError('PEER_LOST', 'the connection to the gateway closed inside a stream');
        const events = parser.push(value);
        if (events.length > 0) return events;
      }
    };
    const first = await nextEvents();
    if (first[0]?.name === 'error') throw this.#errorOf(500, first[0].data);
    return this.#runs(first, nextEvents);
  }

  async *#runs(first: ServerEvent[], nextEvents: () => Promise<ServerEvent[]>): AsyncGenerator<Run> {
    try {
      for (let events = first; ; events = await nextEvents()) {
        const at = events.findIndex(({ name }) => name !== '');
        const items = at < 0 ? events : events.slice(0, at);
        yield* runsOf(
          this.#call,
          items.map(({ data }) => data),
        );
        const last = events[at];
        if (last?.name === 'end') return;
        if (last?.name === 'error') throw this.#errorOf(500, last.data);
        if (last) throw malformed(`the stream has an event ${show(last.name)}`);
      }
    } finally {
      this.#end();
    }
  }

  /** Waits for the network. */
  async #hear<T>(step: Promise<T>): Promise<T> {
    const { method, upload } = this.#call;
    const { signal } = this.#controller;
    const lost = (): void => this.#end(new BusError('PEER_LOST', 'the gateway has gone silent'));
    const stopTimer = method.kind === 'stream' && !upload ? after(SILENCE_MS, lost) : ignore;
    try {
      return await step;
    } catch (cause) {
      signal.throwIfAborted();
      const detail = messageOf((cause as Error | undefined)?.cause ?? cause);
      throw new BusError('PEER_LOST', `the connection to the gateway failed: ${detail}`, { cause });
    } finally {
      stopTimer();
    }
  }

  /** Only the loss of the gateway is worth another request: it has itself retried whatever else it reports. */
  #errorOf(status: number, text: string): Error {
    const error = readError(status, text);
    const { code, message } = error;
    if (message === (text || code) && status >= 502 && status <= 504)
      return new BusError('PEER_LOST', `a proxy answered ${status} in place of the gateway`, {
        cause: error,
      });
    const isOurs = !(code in this.#call.method.errors);
    if (isOurs && code === SHUTTING_DOWN) return new BusError('NO_RESPONDERS', message);
    if (isOurs && code === 'CLOSED') return new BusError('PEER_LOST', message);
    const final = isOurs && BUS_CODES.test(code) ? new BusError(code as BusErrorCode, message) : error;
    givenUp.add(final);
    return final;
  }

  /** The first reason stands. */
  #end(reason?: unknown): void {
    this.#stopTimer();
    this.#call.signal?.removeEventListener('abort', this.#onAbort);
    this.#controller.abort(reason);
  }
}
