import { Buffer } from 'node:buffer';
import { checkPayload, jsonOf, textOf } from '../codec/bytes.js';
import { checkInteger, checkKeys, invalid, messageOf, show, StatusError } from '../errors.js';
import type { Message, MessageHeaders } from '../transport/connection.js';
import type { HeaderValues } from '../transport/headers.js';
import { isSafeReplySubject } from '../transport/subjects.js';
import type { Transport } from '../transport/transport.js';
import { checkStrings } from './names.js';
import { errorHeaders, MAX_DESCRIPTION_LENGTH } from './service-error.js';
import type { RespondOptions, ServiceMessage } from './service.js';
import type { Tally } from './tally.js';

/** A request to an endpoint, and what has become of it. It keeps nothing of the socket's buffers. */
export class EndpointMessage {
  readonly subject: string;
  readonly headers: MessageHeaders | undefined;
  readonly #transport: Transport;
  readonly #reply: string | undefined;
  readonly #data: Uint8Array;
  #tally: Tally | undefined;
  #answered = false;
  #cutOff = false;

  constructor(transport: Transport, message: Message, tally: Tally | undefined) {
    this.subject = message.subject;
    this.#transport = transport;
    this.#reply = message.reply;
    this.#data = Buffer.allocUnsafeSlow(message.data.length);
    this.#data.set(message.data);
    this.headers = headersOf(message);
    this.#tally = tally;
  }

  /** What the handler gets: a plain object, so that it can be spread. */
  view(): ServiceMessage {
    const data = this.#data;
    return {
      subject: this.subject,
      data,
      headers: this.headers,
      text: () => textOf(data),
      json: <T>() => readJson(data) as T,
      respond: (reply, options) => this.#respond(reply, headersIn(options)),
      respondError: (code, description, reply, options) =>
        this.#respondError(checkInteger(code, 'an error code', 0), messageOf(description), reply, options),
    };
  }

  /** Answers for a handler that has failed, unless it had answered before. Never throws. */
  fail(code: number, description: string): void {
    this.#countError(description);
    if (this.#answered || this.#transport.closedError) return;
    try {
      this.#respondError(code, description);
    } catch (error) {
      this.#transport.onError(error, { subject: this.subject });
    }
  }

  /** The service has stopped waiting for the handler, whose answer would now be a second one. */
  cutOff(description: string): void {
    if (!this.#answered) this.fail(503, description);
    this.#cutOff = true;
  }

  #respond(data: unknown = '', headers?: HeaderValues): boolean {
    const payload = checkPayload(data, 'a reply');
    if (this.#cutOff || !isSafeReplySubject(this.#reply)) return false;
    // The client holds on to what it is given, so the handler's own bytes are copied.
    const bytes = Buffer.from(payload);
    // Only the first answer waits out a lost connection: further ones would have no bound.
    if (this.#answered) this.#transport.publish(this.#reply, bytes, undefined, headers);
    else this.#transport.publishOnceConnected(this.#reply, bytes, headers);
    return (this.#answered = true);
  }

  #respondError(code: number, text: string, data?: unknown, options?: RespondOptions): boolean {
    const headers = { ...headersIn(options), ...errorHeaders(code, text) };
    this.#countError(text);
    if (data !== undefined || this.#transport.carriesHeaders) return this.#respond(data, headers);
    // Without its headers, an empty reply would pass for a success.
    return this.#respond(
      JSON.stringify({ error: { code, description: text.slice(0, MAX_DESCRIPTION_LENGTH) } }),
    );
  }

  /** A request counts as one error at most. */
  #countError(description: string): void {
    this.#tally?.countError(description);
    this.#tally = undefined;
  }
}

/** Malformed headers fail only a handler that reads them. */
function headersOf(message: Message): MessageHeaders | undefined {
  try {
    return message.headers;
  } catch (error) {
    return {
      code: 0,
      get() {
        throw error;
      },
    };
  }
}

function readJson(data: Uint8Array): unknown {
  try {
    return jsonOf(data, 'the request');
  } catch (error) {
    throw new StatusError(400, messageOf(error), { cause: error });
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
