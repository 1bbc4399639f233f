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
export type Result =
  | { readonly response: Response; readonly sections?: undefined }
  | { readonly response?: undefined; readonly sections: Stream<Section> };

export function receivedResponse({ statusCode, contentType, data }: ResponsePacket): Response {
  return {
    statusCode,
    contentType,
    data,
    text: () => textOf(data),
    json: <T>() => jsonOf(data, 'the response') as T,
  };
}
