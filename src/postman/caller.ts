import { Buffer } from 'node:buffer';
import { randomUUID } from 'node:crypto';
import type { ConsumeMessage } from 'amqplib';
import { Alarm, waitUntil } from '../async/alarm.js';
import { InFlight } from '../async/in-flight.js';
import { ignore } from '../async/promises.js';
import { NO_BYTES } from '../codec/bytes.js';
import { messageOf, show, StatusError } from '../errors.js';
import { discardsResponse, endToEnd } from '../http/visit/headers.js';
import type { Broker } from './broker.js';
import { parseHeaderLines, relayedHeaders, toHeaderLines } from './header-lines.js';
import type { MessageCodec } from './messages.js';
import { MAX_SERVICE_BYTES, type Settings } from './options.js';
import {
  errorCodeOf,
  MAX_REQUEUES,
  overBrokerLimit,
  PostmanError,
  requestQueues,
  responseTooLarge,
  VERSION,
} from './protocol.js';
import type { HttpRequest, HttpResponse } from './protocol.js';
import type { Session } from './session.js';

/** `id` is empty if the response was discarded. */
export type Answer = HttpResponse & { readonly id: string };

interface Call {
  readonly id: string;
  readonly service: string;
  readonly content: Buffer;
  readonly discard: boolean;
  readonly deadline: number;
  retry: number;
  /** Takes the call out of the line that waits for a connection. */
  withdraw(): void;
  end(outcome: Answer | Error): void;
}

const OUTAGE_MS = 60_000;
/** What calls may hold while the broker is away. One call may be larger. */
const MAX_HELD_BYTES = 64 << 20;
/** What a call and the HTTP request behind it weigh, beyond its message. */
const CALL_BYTES = 8192;

/** Sends requests to other services, and matches what comes to this process's response queue. */
export class Caller {
  readonly #settings: Settings;
  readonly #codec: MessageCodec;
  readonly #broker: Broker;
  readonly #calls = new Map<string, Call>();
  readonly #inFlight = new InFlight<Call>();
  /** When each service that reported `no_available_instances` is tried again. */
  readonly #outages = new Map<string, number>();
  /** Until then, an error without an id may be for a call that was given up. */
  #doubtfulUntil = 0;
  #heldBytes = 0;
  #closing = false;

  constructor(settings: Settings, codec: MessageCodec, broker: Broker) {
    this.#settings = settings;
    this.#codec = codec;
    this.#broker = broker;
  }

  async attach(session: Session): Promise<void> {
    const queue = this.#broker.responseQueue;
    await session.declare(queue);
    // Its consumer can only be ours, on a connection that the broker takes to be alive. Nothing else removes it.
    if ((await session.channel.checkQueue(queue)).consumerCount > 0) {
      await session.channel.deleteQueue(queue);
      await session.declare(queue);
    }
    await session.consume(queue, { noAck: true, exclusive: true }, (each) => this.#receive(each));
  }

  /** Rejects with a `StatusError`, or with the reason of `signal`. */
  call(service: string, request: HttpRequest, signal: AbortSignal): Promise<Answer> {
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      this.#checkCallable(service);
      const id = randomUUID();
      const discard = discardsResponse(request.headers);
      const giveUp = (error: Error): void => {
        this.#doubtfulUntil = performance.now() + OUTAGE_MS;
        call.end(error);
      };
      const onAbort = (): void => giveUp(signal.reason as Error);
      const alarm = new Alarm(() => giveUp(new PostmanError('timeout', `${service} did not answer in time`)));
      const call: Call = {
        id,
        service,
        discard,
        content: this.#codec.encodeRequest({
          ...request,
          id,
          headers: toHeaderLines(relayedHeaders(request.headers)),
          responseQueue: discard ? '' : this.#broker.responseQueue,
          service: this.#settings.service,
        }),
        deadline: performance.now() + this.#settings.timeout,
        retry: 0,
        withdraw: ignore,
        end: (outcome) => {
          alarm.clear();
          call.withdraw();
          signal.removeEventListener('abort', onAbort);
          if (this.#calls.delete(id)) this.#heldBytes -= weight;
          this.#inFlight.delete(call);
          if (outcome instanceof Error) reject(outcome);
          else resolve(outcome);
        },
      };
      // The caller keeps the body too.
      const weight = 2 * call.content.length + CALL_BYTES;
      this.#heldBytes += weight;
      this.#calls.set(id, call);
      this.#inFlight.add(call);
      alarm.set(call.deadline);
      signal.addEventListener('abort', onAbort);
      this.#send(call);
    });
  }

  async close(deadline: number): Promise<void> {
    this.#closing = true;
    await waitUntil(deadline, this.#inFlight.emptied());
    for (const call of this.#inFlight.list()) call.end(bridgeClosed());
  }

  #checkCallable(service: string): void {
    if (this.#closing) throw bridgeClosed();
    if (this.#heldBytes > MAX_HELD_BYTES && this.#broker.isAway)
      throw new StatusError(503, 'the broker is away, and too many calls are waiting for it');
    if (Buffer.byteLength(service) > MAX_SERVICE_BYTES) throw notFound(service);
    if (performance.now() < (this.#outages.get(service) ?? 0)) {
      throw new PostmanError(
        'no_available_instances',
        `${service} had no healthy instance within the last minute`,
      );
    }
    this.#outages.delete(service);
  }

  #send(call: Call): void {
    call.withdraw = this.#broker.whenReady((session) => {
      this.#publish(session, call).catch((error: unknown) =>
        call.end(
          new PostmanError(
            'unexpected',
            `the broker did not confirm the request: ${messageOf(session.lost ?? error)}`,
          ),
        ),
      );
    });
  }

  async #publish(session: Session, call: Call): Promise<void> {
    const { id, service, content, discard, deadline, retry } = call;
    const headers = retry === 0 ? { version: VERSION } : { version: VERSION, retry };
    for (const queue of requestQueues(service)) {
      if (!this.#calls.has(id)) return;
      const { blocked } = session.gate;
      if (blocked !== undefined)
        return call.end(new StatusError(503, `the broker takes no messages for now: ${blocked}`));
      const envelope = { headers, correlationId: id, expiry: discard ? Infinity : deadline };
      const receipt = await session.publisher.publish(queue, content, envelope);
      if (receipt === 'no queue') continue;
      if (receipt === 'too large') return call.end(overBrokerLimit(413, 'request', content));
      if (receipt === 'refused') throw new Error(`the queue ${queue} refused it`);
      if (discard) call.end({ id: '', status: 201, headers: [], body: NO_BYTES });
      return;
    }
    call.end(notFound(service));
  }

  #receive({ content, properties }: ConsumeMessage): void {
    const { requestId, statusCode, headers, body, damaged } = this.#codec.decodeResponse(content);
    const code = errorCodeOf(properties.headers?.error);
    const id = requestId || (properties.correlationId as string | undefined);
    const suspects = id ? [this.#calls.get(id) ?? []].flat() : code ? this.#callsToOneService() : [];
    const [call] = suspects;
    if (!call) return;
    if (code === 'no_available_instances') this.#outages.set(call.service, performance.now() + OUTAGE_MS);
    if (suspects.length > 1) return;

    if (code === 'invalid_version' && call.retry < MAX_REQUEUES) {
      call.retry++;
      this.#send(call);
    } else if (code && statusCode === 0) {
      call.end(new PostmanError(code, `${call.service} reported the error ${code}`));
    } else if (damaged) {
      call.end(new PostmanError('invalid_format', `the response of ${call.service} cannot be decoded`));
    } else if (body.length > this.#settings.maxBodyBytes) {
      call.end(responseTooLarge(this.#settings.maxBodyBytes));
    } else {
      call.end({ id: call.id, status: statusCode, headers: endToEnd(parseHeaderLines(headers)), body });
    }
  }

  /** The spec's error is an empty message that names no request. Often only one service can have sent it. */
  #callsToOneService(): Call[] {
    const calls = [...this.#calls.values()].filter(({ discard }) => !discard);
    const certain = performance.now() >= this.#doubtfulUntil;
    return certain && calls.every(({ service }) => service === calls[0]?.service) ? calls : [];
  }
}

function notFound(service: string): PostmanError {
  const [queue] = requestQueues(service);
  return new PostmanError('queue_not_found', `no instance of the service ${show(service)} is running`, {
    queue,
  });
}

function bridgeClosed(): StatusError {
  return new StatusError(503, 'the bridge is closed');
}
