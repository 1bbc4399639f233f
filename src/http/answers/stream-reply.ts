import type { Result } from '../../bus/result.js';
import type { Element, Section } from '../../sections/section.js';
import { addHeaders, headersOfJson, passableHeaders } from './answer-headers.js';
import { errorOfResponse } from '../bus-call.js';
import { ByteWriter, isFile } from './byte-writer.js';
import { failureOf } from '../failure.js';
import type { Format, Printable } from './formats.js';
import type { Visit } from '../visit/visit.js';
import { checkResponse } from '../visit/reply.js';
import { replyForService } from './service-reply.js';
import { TextWriter } from './text-writer.js';
import { declaredElement, declaredResponse, type SingleResponse } from '../trust/declared-result.js';
import type { DeclaredOnly } from '../trust/declared.js';

/** Reads a stream to its end, and pauses for as long as `take` asks. A throw cancels the exchange. */
export async function forEachElement(
  sections: AsyncIterable<Section>,
  take: (element: Element) => Promise<void> | void,
): Promise<void> {
  for await (const section of sections) {
    for await (const element of section.elements) {
      const pause = take(element);
      if (pause) await pause;
    }
  }
}

/** A call on a queue route. */
export interface PendingAnswer {
  readonly result: Promise<Result>;
  /** A handler may answer before it has read its upload, but HTTP drops the rest of a body once the answer has ended. */
  readonly uploaded: Promise<void> | undefined;
  /** On a contract's queue. */
  readonly declared: DeclaredOnly | undefined;
}

/** Reads a stream, and gives `take` what of each element may leave the gateway. */
type Elements = (take: (element: Printable) => Promise<void> | void) => Promise<void>;

function elementsOf(sections: AsyncIterable<Section>, declared: DeclaredOnly | undefined): Elements {
  return (take) =>
    forEachElement(sections, declared ? (element) => declaredElement(declared, element).then(take) : take);
}

/** Writes the answer to a call at the client's pace. Throws only if it fails before its first byte, or is a file. */
export async function replyWithResult(
  visit: Visit,
  { result, uploaded, declared }: PendingAnswer,
  format: Format,
  report: (error: unknown) => void,
): Promise<void> {
  let handlersHeaders: Headers | undefined;
  const writer = new TextWriter(visit.response, format, () =>
    handlersHeaders ? headersOfJson(handlersHeaders) : [],
  );
  try {
    const { response: sent, sections, headers } = await result;
    handlersHeaders = headers;
    if (sections) {
      const elements = elementsOf(sections, declared);
      if (!writer.started && isFile(headers)) {
        writer.release();
        return await replyWithFile(visit, elements, headers, uploaded);
      }
      await elements((element) => writer.write(format.element(element)));
    } else {
      const response = declared ? await declaredResponse(declared, sent) : sent;
      if (!writer.started) {
        writer.release();
        checkResponse(response);
        const passed = passableHeaders(headers);
        await uploaded;
        addHeaders(visit.response, passed);
        return replyForService(visit.response, response.statusCode, response.contentType, response.data);
      }
      await writer.write(lateResponse(response, format));
    }
    await uploaded;
    writer.end(format.end());
  } catch (error) {
    if (!writer.started) throw error;
    writer.end(format.end(failureOf(error, report)));
  } finally {
    writer.release();
  }
}

async function replyWithFile(
  visit: Visit,
  elements: Elements,
  headers: Headers,
  uploaded: PendingAnswer['uploaded'],
): Promise<void> {
  const writer = new ByteWriter(visit.response, headers);
  await elements(({ data }) => writer.write(data));
  await uploaded;
  writer.end();
}

/** A single response that comes after a heartbeat has begun a stream. */
function lateResponse(response: SingleResponse, format: Format): string {
  if (response.statusCode >= 400) throw errorOfResponse(response);
  const section = { kind: 'object', type: 'response', path: [] } as const;
  return format.element({ section, name: '', data: response.data, text: () => response.text() });
}
