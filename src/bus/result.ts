import { lazyMember } from '../async/lazy-member.js';
import { jsonOf, textOf } from '../codec/bytes.js';
import type { ResponsePacket } from '../codec/packet.js';
import type { Section, Stream } from '../sections/section.js';

/** A single answer. Any status is a response, 500 included. */
export interface Response {
  readonly statusCode: number;
  readonly contentType: string;
  readonly data: Uint8Array;
  /** The data as UTF-8 text. */
  text(): string;
  /** The data parsed as JSON, or a `MALFORMED` error. */
  json<T = unknown>(): T;
}

/** The answer to `sendRequest2`: one response or a stream of sections. Destructuring narrows it. */
export type Result = {
  /** Those that the handler gave. Empty from a peer that cannot send any. */
  readonly headers: Headers;
} & (
  | { readonly response: Response; readonly sections?: undefined }
  | { readonly response?: undefined; readonly sections: Stream<Section> }
);

/** Most answers have no headers and most callers never look, so the empty ones are made on first use. */
class ReceivedResult {
  static readonly #addHeaders = lazyMember<ReceivedResult>('headers', (result) => result.#madeHeaders);
  declare response: Response;
  declare sections: Stream<Section>;
  #headers: Headers | undefined;

  /** @param forContract A contract's call never spreads the result, and so is spared the cost of a member of its own. */
  constructor(headers: Headers | undefined, forContract: boolean) {
    this.#headers = headers;
    if (headers || !forContract) ReceivedResult.#addHeaders(this);
  }

  get headers(): Headers {
    return this.#madeHeaders;
  }

  get #madeHeaders(): Headers {
    return (this.#headers ??= new Headers());
  }
}

export function responseResult(
  { statusCode, contentType, data }: ResponsePacket,
  headers: Headers | undefined,
  forContract = false,
): Result {
  const result: Omit<ReceivedResult, 'sections'> = new ReceivedResult(headers, forContract);
  result.response = {
    statusCode,
    contentType,
    data,
    text: () => textOf(data),
    json: <T>() => jsonOf(data, 'the response') as T,
  };
  return result;
}

export function streamResult(
  sections: Stream<Section>,
  headers: Headers | undefined,
  forContract: boolean,
): Result {
  const result: Omit<ReceivedResult, 'response'> = new ReceivedResult(headers, forContract);
  result.sections = sections;
  return result;
}
