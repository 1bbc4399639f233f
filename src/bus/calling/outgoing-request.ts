import { Buffer } from 'node:buffer';
import { checkPayload, NO_BYTES, sizeOf, type Payload } from '../../codec/bytes.js';
import type { Offer } from '../../codec/offer.js';
import { draftRequest, sealRequest } from '../../codec/request-encoder.js';
import type { RequestInput } from '../../codec/request.js';
import { invalid, tooLarge, type BusError } from '../../errors.js';
import type { BusContext } from '../context.js';
import { Upload } from './upload.js';

/** More than any offer of ours adds to a request. */
const OFFER_BYTES = 128;
/** Taking out a body this short would gain no room. */
const SHORT_BODY_BYTES = 32;

/** A request, checked and written once for all its attempts. What no message can hold is left to its `upload`. */
export class OutgoingRequest {
  readonly upload: Upload | undefined;
  readonly #context: BusContext;
  /** The request JSON, less the offer. */
  readonly #draft: string;
  readonly #follows: Offer['follows'];

  /**
   * Throws `INVALID_ARGUMENT` or `TOO_LARGE`.
   * @param first The id and the timeout of the first attempt, whose offer decides whether the body fits.
   */
  constructor(
    context: BusContext,
    request: RequestInput,
    partition: number,
    first: { id: string; timeout: number },
  ) {
    this.#context = context;
    const { transport, extended, limits } = context;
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
    if (hopeless || (mayOverflow && this.seal(first.id, first.timeout).length > maxPayload)) {
      // A body beyond our own limit will most likely be refused, and is not worth the memory of a copy.
      detached =
        typeof body === 'string' || body.length <= limits.maxBufferedBytes ? Buffer.from(body) : body;
      this.#draft = draftRequest({ ...request, body: undefined }, partition);
      this.#follows = { bodyBytes: detached.length, upload: source !== undefined };
    }
    this.upload = this.#follows && new Upload(detached, source);
  }

  seal(id: string, remainingMs: number): Uint8Array {
    const { extended, limits } = this.#context;
    const { windowBytes, maxBufferedBytes: largestBytes } = limits;
    const offer: Offer = { version: 2, id, windowBytes, largestBytes, remainingMs, follows: this.#follows };
    return sealRequest(this.#draft, extended ? offer : undefined);
  }
}

export function requestTooLarge(size: number, maxPayload: number): BusError {
  return tooLarge('a request', size, maxPayload, "the server's max_payload");
}

function base64Size(body: Payload): number {
  return Math.ceil(sizeOf(body) / 3) * 4;
}
