import type { Payload } from '../../codec/bytes.js';
import type { Failure, HeaderList } from '../../codec/frame.js';
import type { ResponsePacket } from '../../codec/packet.js';
import { encodePacket } from '../../codec/wire.js';
import { toBusError, type BusError } from '../../errors.js';
import { LONG_MESSAGE_BYTES } from '../../flow/path.js';
import type { FlowSender } from '../../flow/sender.js';
import { errorHeaders } from '../../service/service-error.js';
import { headersSize, toHeaders, type HeaderValues } from '../../transport/headers.js';
import { RETRY_HEADER, type RetryMark } from '../retry-mark.js';
import { inboxKindOf, openSender, type SenderEvents } from './open-sender.js';
import { textResponse } from './responses.js';
import type { ReturnAddress, ServingSide } from './serving-side.js';

/** The most that the length of a record can say. */
const MAX_RECORD_BYTES = 2 ** 21 - 1;

export interface WireEvents extends SenderEvents {
  /** The connection has closed, so nothing more can be published. */
  abandon(reason: BusError): void;
}

/** A response that has been checked, and can be sent. */
export interface Reply {
  readonly response: ResponsePacket<Payload>;
  /** Absent if it goes in frames. */
  readonly packet: Uint8Array | undefined;
  readonly headers: HeaderList | undefined;
  readonly mark: RetryMark | undefined;
}

/** Carries one answer to its caller: as a single packet, or in a flow. What is sent is its exchange's decision. */
export class AnswerWire {
  /** Carries a stream, or a response that no packet can. */
  flow: FlowSender | undefined;
  readonly #side: ServingSide;
  readonly #to: ReturnAddress;
  readonly #events: WireEvents;
  /** Waits for the connection. */
  #unsent: { packet: Uint8Array; headers: HeaderValues | undefined } | undefined;

  constructor(side: ServingSide, to: ReturnAddress, events: WireEvents) {
    this.#side = side;
    this.#to = to;
    this.#events = events;
  }

  openFlow(wholeBytes?: number): FlowSender {
    return (this.flow ??= openSender(this.#side, this.#to, this.#events, this, wholeBytes));
  }

  /** Throws `INVALID_ARGUMENT` or `TOO_LARGE`, having sent nothing. */
  prepare(response: ResponsePacket<Payload>, headers?: HeaderList, mark?: RetryMark): Reply {
    const { offer } = this.#to;
    const { transport, paths } = this.#side.context;
    const packet = encodePacket(this.#side.queue.wire, response);
    const mayBeFrames = offer?.version === 2 && !mark;
    // Permissions may allow only one reply, so a response is split only beside streams, which it would hold up.
    const isLong = mayBeFrames && packet.length > LONG_MESSAGE_BYTES && paths.leadTo(inboxKindOf(this.#to));
    // Frames carry headers, and are repaired: a request whose upload has been read cannot be repeated.
    const prefersFrames = isLong || (mayBeFrames && (headers || offer.follows));
    const fits = packet.length <= transport.maxPayload;
    if (fits && !prefersFrames) return { response, packet, headers, mark };
    const isOneFrame = fits && !isLong && !offer?.follows;
    this.openFlow(isOneFrame ? MAX_RECORD_BYTES : undefined).checkResponse(response, packet.length);
    return { response, packet: undefined, headers, mark };
  }

  /** @param failure Goes into the NATS headers of a packet, for tools that read those. */
  respond({ response, packet, headers, mark }: Reply, failure: Failure | undefined): void {
    if (packet === undefined) {
      this.flow?.setHeaders?.(headers);
      return this.flow?.respond?.(response);
    }
    const values = failure && {
      ...errorHeaders(response.statusCode, failure.message),
      ...(mark && this.#to.offer?.version === 2 && { [RETRY_HEADER]: mark }),
    };
    if (this.#side.context.transport.connected) this.#publishPacket(packet, values);
    else this.#unsent = { packet, headers: values };
  }

  /** Fails the call in place of a response. A plain wire has only a 500 for that. */
  refuse(error: BusError): void {
    if (this.openFlow().refuse(error)) return;
    const response = textResponse(500, error.message);
    const packet = encodePacket(this.#side.queue.wire, response);
    this.respond({ response, packet, headers: undefined, mark: undefined }, error);
  }

  connected(): void {
    if (this.#unsent) this.#publishPacket(this.#unsent.packet, this.#unsent.headers);
    else this.flow?.connected();
  }

  publish(message: Uint8Array, headers?: HeaderValues): void {
    this.#to.log?.answer(message);
    try {
      this.#side.context.transport.publish(this.#to.reply, message, undefined, headers);
    } catch (error) {
      this.#events.abandon(toBusError(error, 'CLOSED'));
    }
  }

  /** Sends nothing more, and lets go of all that it holds. */
  shut(): void {
    this.#unsent = undefined;
    this.flow?.shut();
  }

  #publishPacket(packet: Uint8Array, headers: HeaderValues | undefined): void {
    const { maxPayload } = this.#side.context.transport;
    const fits = headers && packet.length + headersSize(toHeaders(headers)) <= maxPayload;
    this.publish(packet, fits ? headers : undefined);
    this.#events.confirmed();
  }
}
