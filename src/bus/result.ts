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
  static readonly #addHeaders = lazyMember<ReceivedResult>(
    'headers',
    (result) => (result.#headers ??= new Headers()),
  );
  declare response: Response;
  declare sections: Stream<Section>;
  declare readonly headers: Headers;
  #headers: Headers | undefined;

  constructor(headers: Headers | undefined) {
    this.#headers = headers;
    ReceivedResult.#addHeaders(this);
  }
}

export function responseResult(
  { statusCode, contentType, data }: ResponsePacket,
  headers: Headers | undefined,
): Result {
  const result: Omit<ReceivedResult, 'sections'> = new ReceivedResult(headers);
  result.response = {
    statusCode,
    contentType,
    data,
    text: () => textOf(data),
    json: <T>() => jsonOf(data, 'the response') as T,
  };
  return result;
}

export function streamResult(sections: Stream<Section>, headers: Headers | undefined): Result {
  const result: Omit<ReceivedResult, 'response'> = new ReceivedResult(headers);
  result.sections = sections;
  return result;
}
