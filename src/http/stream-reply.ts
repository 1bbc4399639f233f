import type { Response, Result } from '../bus/result.js';
import type { Element, Section } from '../sections/section.js';
import { errorOfResponse } from './bus-call.js';
import { failureOf } from './failure.js';
import type { Format } from './formats.js';
import type { Visit } from './listener.js';
import { checkResponse, reply } from './reply.js';
import { TextWriter } from './text-writer.js';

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

/** Writes the answer to a call at the client's pace. Throws only if it fails before its first byte. */
export async function replyWithResult(
  visit: Visit,
  result: Promise<Result>,
  format: Format,
  report: (error: unknown) => void,
): Promise<void> {
  const writer = new TextWriter(visit, format, () => []);
  try {
    const { response, sections } = await result;
    if (sections) await forEachElement(sections, (element) => writer.write(format.element(element)));
    else if (writer.started) await writer.write(lateResponse(response, format));
    else {
      checkResponse(response);
      return reply(visit.response, response.statusCode, response.contentType, response.data);
    }
    writer.end(format.end());
  } catch (error) {
    if (!writer.started) throw error;
    writer.end(format.end(failureOf(error, report)));
  } finally {
    writer.release();
  }
}

/** A single response that comes after a heartbeat has begun a stream. */
function lateResponse(response: Response, format: Format): string {
  if (response.statusCode >= 400) throw errorOfResponse(response);
  const section = { kind: 'object', type: 'response', path: [] } as const;
  return format.element({ section, name: '', data: response.data, text: () => response.text() });
}
