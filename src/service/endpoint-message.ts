import { Buffer } from 'node:buffer';
import { checkInteger, checkKeys, invalid, messageOf, show, StatusError } from '../errors.js';
import type { Message, MessageHeaders } from '../transport/connection.js';
import type { HeaderValues } from '../transport/headers.js';
import { isSafeReplySubject } from '../transport/subjects.js';
import type { Transport } from '../transport/transport.js';
import { checkStrings } from './names.js';
import { errorHeaders } from './service-error.js';
import type { RespondOptions, ServiceMessage } from './service.js';
import type { Tally } from './tally.js';

export class EndpointMessage implements ServiceMessage {
  readonly #transport: Transport;
  readonly #message: Message;
  #tally: Tally | undefined;
  #answered = false;
  #cutOff = false;

  constructor(transport: Transport, message: Message, tally: Tally | undefined) {
    this.#transport = transport;
    this.#message = message;
    this.#tally = tally;
  }

  get subject(): string {
    return this.#message.subject;
  }

  get data(): Uint8Array {
    return this.#message.data;
  }

  get headers(): MessageHeaders | undefined {
    return this.#message.headers;
  }

  text(): string {
    return new TextDecoder('utf-8', { ignoreBOM: true }).decode(this.data);
  }

  json<T>(): T {
    try {
      return JSON.parse(new TextDecoder().decode(this.data)) as T;
    } catch (error) {
      throw new StatusError(400, `the request is not JSON: ${messageOf(error)}`, { cause: error });
    }
  }

  respond(data: Uint8Array | string = '', options?: RespondOptions): boolean {
    if (typeof data !== 'string' && !(data instanceof Uint8Array)) {
      throw invalid(`a reply must be a Uint8Array or a string, not ${show(data)}`);
    }
    const headers = headersIn(options);
    const { reply } = this.#message;
    if (this.#cutOff || !isSafeReplySubject(reply)) return false;
    // The client holds on to what it is given, so the handler's own bytes are copied.
    this.#transport.publish(reply, Buffer.from(data), undefined, headers);
    return (this.#answered = true);
  }

  respondError(
    code: number,
    description: string,
    data?: Uint8Array | string,
    options?: RespondOptions,
  ): boolean {
    checkInteger(code, 'an error code', 0);
    const text = messageOf(description);
    const headers = { ...headersIn(options), ...errorHeaders(code, text) };
    this.#countError(text);
    return this.respond(data, { headers });
  }

  /** Answers for a handler that has failed, unless it had answered before. Never throws. */
  fail(code: number, description: string): void {
    this.#countError(description);
    if (this.#answered || !this.#transport.connected) return;
    try {
      this.respondError(code, description);
    } catch (error) {
      this.#transport.onError(error);
    }
  }

  /** The service has stopped waiting for the handler, whose answer would now be a second one. */
  cutOff(description: string): void {
    if (!this.#answered) this.fail(503, description);
    this.#cutOff = true;
  }

  /** A request counts as one error at most. */
  #countError(description: string): void {
    this.#tally?.countError(description);
    this.#tally = undefined;
  }
}

function headersIn(options: RespondOptions | undefined): HeaderValues | undefined {
  if (options === undefined) return undefined;
  checkKeys(options, 'the reply options', ['headers']);
  if (options.headers === undefined) return undefined;
  const bad = Object.keys(checkStrings(options.headers, 'headers')).find((name) => !/^[!-9;-~]+$/.test(name));
  if (bad !== undefined) throw invalid(`${show(bad)} cannot be the name of a header`);
  return options.headers;
}
