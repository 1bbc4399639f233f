import { Buffer } from 'node:buffer';
import { checkPayload, NO_BYTES, sizeOf, type Payload } from '../../codec/bytes.js';
import type { Offer } from '../../codec/offer.js';
import { draftRequest, sealRequest } from '../../codec/request-encoder.js';
import type { RequestInput } from '../../codec/request.js';
import { BusError, invalid, tooLarge } from '../../errors.js';
import { LONG_MESSAGE_BYTES } from '../../flow/path.js';
import { noResponders } from '../../transport/headers.js';
import type { BusContext } from '../context.js';
import { Upload } from './upload.js';

/** More than any offer of ours adds to a request. */
const OFFER_BYTES = 128;
/** Taking out a body this short would gain no room. */
const SHORT_BODY_BYTES = 32;

/** A request, checked and written once for all its attempts. What no message can hold is left to its `upload`. */
export class OutgoingRequest {
  upload: Upload | undefined;
  readonly #context: BusContext;
  /** The request JSON, less the offer. */
  #draft: string;
  #follows: Offer['follows'];
  /** The draft with the body, if that fits and follows all the same. */
  #whole: string | undefined;

  /**
   * Throws `INVALID_ARGUMENT` or `TOO_LARGE`.
   * @param first The id and the timeout of the first attempt, whose offer decides whether the body fits.
   * @param prefersFrames Says whether a long body should follow in frames even if it fits.
   */
  constructor(
    context: BusContext,
    request: RequestInput,
    partition: number,
    first: { id: string; timeout: number },
    prefersFrames: () => boolean,
  ) {
    this.#context = context;
    const { transport, extended } = context;
    const { maxPayload } = transport;
    const source = request.upload;
    if (source !== undefined && !extended)
      throw invalid('an upload needs the extension, and extended is false');
    this.#follows = source === undefined ? source : { bodyBytes: 0, upload: true };

    const body = checkPayload(request.body === undefined ? NO_BYTES : request.body, 'body');
    // Encoding is the dear part, so what cannot fit is not encoded.
    const hopeless = (body.length * 4) / 3 > maxPayload;
    this.#draft = draftRequest(hopeless ? { ...request, body: undefined } : request, partition);
    if (hopeless && !extended) throw requestTooLarge(this.#draft.length + base64Size(body), maxPayload);
    const mayOverflow =
      extended && this.#draft.length * 3 + OFFER_BYTES > maxPayload && sizeOf(body) > SHORT_BODY_BYTES;
    let detached: Uint8Array = NO_BYTES;
    const fits = !hopeless && !(mayOverflow && this.seal(first.id, first.timeout).length > maxPayload);
    const isLong = fits && extended && body.length > LONG_MESSAGE_BYTES && prefersFrames();
    if (isLong && source === undefined) this.#whole = this.#draft;
    if (!fits || isLong) {
      detached = Buffer.from(body);
      this.#draft = draftRequest({ ...request, body: undefined }, partition);
      this.#follows = { bodyBytes: detached.length, upload: source !== undefined };
    }
    this.upload = this.#follows && new Upload(detached, source);
  }

  /** Whether what must follow it could take long to send. */
  get mayTakeLong(): boolean {
    return this.upload?.mayBeLong === true && this.#whole === undefined;
  }

  /** Puts a body that need not follow back into the request. False if there is none. */
  makeWhole(): boolean {
    if (this.#whole === undefined) return false;
    this.#draft = this.#whole;
    this.#whole = this.#follows = this.upload = undefined;
    return true;
  }

  /** Why nobody took it. */
  untaken(subject: string): BusError {
    const { upload } = this;
    if (!upload) return noResponders(subject);
    const nobody = `nobody who serves ${subject} takes`;
    const cause =
      'that needs version 2 of the extension, which Go and ibus-nats 1.0 do not speak, and a service without uploads: false';
    if (upload.hasSource)
      return new BusError('NO_RESPONDERS', `${nobody} an upload, if anybody serves it: ${cause}`);
    const { maxPayload } = this.#context.transport;
    const size = `a body of ${upload.body.length} bytes is too large for the server's max_payload of ${maxPayload}`;
    return new BusError('TOO_LARGE', `${size}, and ${nobody} it in frames: ${cause}`, { ofRequest: true });
  }

  seal(id: string, remainingMs: number): Uint8Array {
    const { extended, limits } = this.#context;
    const { windowBytes, maxBufferedBytes: largestBytes } = limits;
    const offer: Offer = { version: 2, id, windowBytes, largestBytes, remainingMs, follows: this.#follows };
    return sealRequest(this.#draft, extended ? offer : undefined);
  }
}

export function requestTooLarge(size: number, maxPayload: number): BusError {
  return Object.assign(tooLarge('a request', size, maxPayload, "the server's max_payload"), {
    ofRequest: true,
  });
}

function base64Size(body: Payload): number {
  return Math.ceil(sizeOf(body) / 3) * 4;
}
