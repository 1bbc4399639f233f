import { Buffer } from 'node:buffer';
import { checkInteger, invalid, messageOf, show, StatusError } from '../errors.js';
import type { Message, MessageHeaders } from '../transport/connection.js';
import type { HeaderValues } from '../transport/headers.js';
import { isSafeReplySubject } from '../transport/subjects.js';
import type { Transport } from '../transport/transport.js';
import { errorHeaders } from './service-error.js';
import type { ServiceMessage } from './service.js';
import type { Tally } from './tally.js';

export class EndpointMessage implements ServiceMessage {
  answered = false;
  readonly #transport: Transport;
  readonly #message: Message;
  #tally: Tally | undefined;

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

  respond(data: Uint8Array | string = '', options?: { headers?: HeaderValues }): boolean {
    if (typeof data !== 'string' && !(data instanceof Uint8Array)) {
      throw invalid(`a reply must be a Uint8Array or a string, not ${show(data)}`);
    }
    const { reply } = this.#message;
    if (!isSafeReplySubject(reply)) return false;
    // The client holds on to what it is given, so the handler's own bytes are copied.
    this.#transport.publish(reply, Buffer.from(data), undefined, options?.headers);
    return (this.answered = true);
  }

  respondError(code: number, description: string, data?: Uint8Array | string): boolean {
    checkInteger(code, 'an error code', 0);
    this.countError(messageOf(description));
    return this.respond(data, { headers: errorHeaders(code, messageOf(description)) });
  }

  /** A request counts as one error at most. */
  countError(description: string): void {
    this.#tally?.countError(description);
    this.#tally = undefined;
  }
}
