import { Buffer } from 'node:buffer';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ConsumeMessage } from 'amqplib';
import { Alarm } from '../async/alarm.js';
import { BusError, malformed, messageOf, show, StatusError } from '../errors.js';
import { bodyTooLarge } from '../http/visit/body.js';
import { failureOf } from '../http/failure.js';
import { checkStatus } from '../http/visit/reply.js';
import { splitUrl } from '../http/visit/target.js';
import { failureResponse } from './failure-response.js';
import {
  headersForGoCaller,
  isToken,
  parseHeaderLines,
  relayedHeaders,
  toHeaderLines,
} from './header-lines.js';
import type { Decoded, MessageCodec, RequestMessage } from './messages.js';
import type { Settings } from './options.js';
import {
  countOf,
  escapeEndpoint,
  MAX_REQUEUES,
  overBrokerLimit,
  PartlyDown,
  PostmanError,
  VERSION,
} from './protocol.js';
import type { Backend, HttpRequest, HttpResponse, Report } from './protocol.js';
import type { Session } from './session.js';

export interface DeliveryHost {
  readonly settings: Settings;
  readonly codec: MessageCodec;
  readonly backend: Backend;
}

interface Source {
  readonly session: Session;
  readonly queue: string;
  /** The earliest moment at which the message can have come to the queue. */
  readonly earliest: number;
}

// An answer that reaches a Go caller after its 15 s makes all its later calls fail.
export const GO_WORK_MS = 13_000;
const GO_LAST_ANSWER_MS = 14_000;
/** Gives a backend that is restarting a moment, where this is the only instance. */
const UNHEALTHY_PAUSE_MS = 250;
const MAX_QUEUE_NAME_BYTES = 255;

/** One request from the broker. It is acknowledged once the broker has its answer, or its copy. */
export class Delivery {
  readonly #host: DeliveryHost;
  readonly #source: Source;
  readonly #message: ConsumeMessage;
  readonly #headers: Record<string, unknown>;
  readonly #request: Decoded<RequestMessage>;
  /** Whether the caller wants no answer. */
  readonly #discard: boolean;
  readonly #abort = new AbortController();
  /** Set if a Go caller waits: the earliest moment at which its clock can have started. */
  readonly #goStart: number | undefined;
  /** When the caller stops waiting, if that is known. */
  readonly #expiry: number;
  /** Whether an error has taken the place of an answer that was too large. */
  #replaced = false;
  readonly #report: Report = (error) => {
    const { id, service: caller, method, endpoint } = this.#request;
    const origin = { queue: this.#source.queue, id, caller, method, path: splitUrl(endpoint).path };
    this.#host.settings.report(error, origin);
  };

  constructor(host: DeliveryHost, source: Source, message: ConsumeMessage) {
    this.#host = host;
    this.#source = source;
    this.#message = message;
    this.#headers = message.properties.headers ?? {};
    this.#request = host.codec.decodeRequest(message.content);
    this.#discard = this.#request.responseQueue === '';
    // Go writes no version, and the spec demands one.
    if (this.#headers.version === undefined && !this.#discard) {
      this.#goStart = source.earliest - countOf(this.#headers.age_ms);
      this.#expiry = this.#goStart + GO_WORK_MS;
    } else {
      this.#expiry = performance.now() + (countOf(message.properties.expiration) || Infinity);
    }
  }

  /** Never rejects. */
  async run(): Promise<void> {
    const { session } = this.#source;
    try {
      await this.#handle().catch((error: unknown) => this.#answerFailure(error));
      session.channel.ack(this.#message);
    } catch (error) {
      // Ending the session returns the request to its queue.
      await session.end(error as Error);
    }
  }

  abort(reason: StatusError): void {
    this.#abort.abort(reason);
  }

  async #handle(): Promise<void> {
    const { version = VERSION } = this.#headers;
    if (countOf(version) !== VERSION) {
      // A Go instance would take the copy for version 1, and crash on a header without a colon.
      const harmless = this.#request.headers.every((line) => line.includes(':'));
      if (harmless && (await this.#requeue('retry', 0))) return;
      throw new PostmanError('invalid_version', `no instance took version ${show(version)} of the protocol`);
    }
    const request = this.#checkedRequest();
    try {
      const response = await this.#callBackend(request);
      checkStatus(response.status);
      if (!this.#discard) await this.#answer(response);
      else if (response.status >= 400) throw new StatusError(502, `the service answered ${response.status}`);
    } catch (error) {
      if (!(error instanceof BusError && error.code === 'NO_RESPONDERS')) throw error;
      if (await this.#requeue('unhealthy_count', UNHEALTHY_PAUSE_MS)) return;
      this.#report(error);
      if (error instanceof PartlyDown && !this.#discard) {
        const failure = { status: 503, message: 'the backend of the service is down for this workspace' };
        return this.#answer(failureResponse(failure, 'no_available_instances'));
      }
      throw new PostmanError('no_available_instances', 'the backend of the service is down');
    }
  }

  #checkedRequest(): HttpRequest {
    const { damaged, endpoint, headers: lines, body } = this.#request;
    const { maxBodyBytes } = this.#host.settings;
    const method = this.#request.method || 'GET';
    const headers = parseHeaderLines(lines);
    const refusal = (text: string): PostmanError => new PostmanError('invalid_format', text, { status: 400 });
    if (damaged) throw new PostmanError('invalid_format', 'the request cannot be decoded');
    if (!isToken(method) || /^connect$/i.test(method))
      throw refusal(`the method ${show(method)} is not allowed`);
    if (!endpoint.startsWith('/')) throw refusal(`the endpoint ${show(endpoint)} does not start with "/"`);
    if (headers.length < lines.length) throw refusal('a header is not a valid "Name: value"');
    if (body.length > maxBodyBytes) throw bodyTooLarge(maxBodyBytes);
    return { method, endpoint: escapeEndpoint(endpoint), headers: relayedHeaders(headers), body };
  }

  async #callBackend(request: HttpRequest): Promise<HttpResponse> {
    const { signal } = this.#abort;
    signal.throwIfAborted();
    const now = performance.now();
    const timeout = Math.min(this.#host.settings.timeout, this.#expiry - now);
    if (timeout <= 0) throw new StatusError(504, 'the request waited too long in its queue');
    const alarm = new Alarm(() => this.abort(new StatusError(504, 'the service did not answer in time')));
    alarm.set(now + timeout);
    try {
      return await this.#host.backend(request, {
        signal,
        timeout,
        discard: this.#discard,
        report: this.#report,
      });
    } finally {
      alarm.clear();
    }
  }

  /** Puts a copy back with `counter` raised. False if that has reached its bound, or the queue takes none. */
  async #requeue(counter: 'retry' | 'unhealthy_count', pauseMs: number): Promise<boolean> {
    const { session, queue } = this.#source;
    const { content, properties } = this.#message;
    const count = countOf(this.#headers[counter]);
    if (count >= MAX_REQUEUES) return false;
    await sleep(pauseMs);
    await session.gate.opened();
    const now = performance.now();
    if (now >= this.#expiry) return false;
    const headers = { ...this.#headers, [counter]: count + 1 };
    if (this.#goStart !== undefined) headers.age_ms = Math.ceil(now - this.#goStart);
    const correlationId = properties.correlationId as string | undefined;
    const envelope = { headers, correlationId, expiry: this.#expiry };
    return (await session.publisher.publish(queue, content, envelope)) === 'queued';
  }

  async #answerFailure(error: unknown): Promise<void> {
    if (this.#source.session.lost) throw error;
    const failure = failureOf(error, this.#report);
    if (this.#discard) {
      // Nobody has been told, so another instance must take a request that a shutdown cut short.
      if (this.#abort.signal.aborted && failure.status === 503) return this.#giveBack();
      return this.#report(
        new BusError('REMOTE', `dropped a request with no one to answer: ${messageOf(error)}`),
      );
    }
    await this.#answer(failureResponse(failure), error instanceof PostmanError ? { error: error.code } : {});
  }

  async #giveBack(): Promise<void> {
    const { session, queue } = this.#source;
    const receipt = await session.publisher.publish(queue, this.#message.content, { headers: this.#headers });
    if (receipt === 'queued') return;
    // Left unacknowledged, the request itself goes back, which a full queue allows.
    if (receipt === 'refused') throw new Error(`the queue ${queue} is full`);
    this.#report(new BusError('CLOSED', 'dropped a request: the last instance has stopped'));
  }

  async #answer({ status, headers, body }: HttpResponse, extra: object = {}): Promise<void> {
    const { gate, publisher } = this.#source.session;
    const { id, method, responseQueue, service } = this.#request;
    if (Buffer.byteLength(responseQueue) > MAX_QUEUE_NAME_BYTES)
      return this.#report(malformed(`cannot answer to ${show(responseQueue)}, which is no queue name`));
    await gate.opened();
    if (this.#goStart !== undefined && performance.now() > this.#goStart + GO_LAST_ANSWER_MS) {
      const message = `dropped request ${show(id)} of ${show(service)}: it may be too old to answer a Go caller`;
      return this.#report(new BusError('TIMEOUT', message));
    }
    const lines = toHeaderLines(this.#goStart === undefined ? headers : headersForGoCaller(headers, method));
    const content = this.#host.codec.encodeResponse({
      requestId: id,
      statusCode: status,
      headers: lines,
      body,
    });
    const receipt = await publisher.publish(responseQueue, content, {
      headers: { version: VERSION, ...extra },
    });
    // Giving the request back would run it again and again, with the same outcome.
    if (receipt === 'refused')
      this.#report(new BusError('DATA_LOSS', `${show(responseQueue)} refused the answer to ${show(id)}`));
    if (receipt !== 'too large') return;
    const refusal = overBrokerLimit(502, 'response', content);
    this.#report(new BusError('TOO_LARGE', refusal.message));
    if (this.#replaced) return;
    this.#replaced = true;
    await this.#answer(failureResponse(refusal));
  }
}
