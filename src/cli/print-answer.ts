import type { Response, Result } from '../bus/result.js';
import { textOf } from '../codec/bytes.js';
import { parseError } from '../contract/wire.js';
import { BusError } from '../errors.js';
import { errorOfResponse } from '../http/bus-call.js';
import type { Section } from '../sections/section.js';
import type { AnswerPrinter } from './answer-printers.js';

/**
 * Prints an answer as it comes. Throws after a response of 400 or above, and if a stream fails.
 *
 * @param check Sees the response, or each section, first. It throws to keep that from being printed.
 */
export async function printAnswer(
  { response, sections, headers }: Result,
  printer: AnswerPrinter,
  signal: AbortSignal,
  check?: (part: Response | Section) => void,
): Promise<void> {
  if (response) {
    check?.(response);
    await printer.response(response, headers);
    if (response.statusCode >= 400) throw refusalIn(response);
    return;
  }
  await printer.open?.(headers);
  let number = 0;
  try {
    for await (const section of sections) {
      check?.(section);
      await printer.section?.(section);
      for await (const element of section.elements) {
        signal.throwIfAborted();
        await printer.element(element, number);
      }
      number++;
    }
  } catch (error) {
    if (!(error instanceof BusError)) throw error;
    await printer.failure?.(error);
    // Within a stream it is the service that has closed, not our connection, which is redialled.
    throw error.code === 'CLOSED' ? new BusError('PEER_LOST', error.message, { cause: error }) : error;
  }
}

/** A contract's error names its cause, which a reader at the end of a pipe would not see in the body. */
function refusalIn(response: Response): BusError {
  const { statusCode: status } = response;
  const error = parseError(status, textOf(response.data));
  if (!error) return errorOfResponse(response);
  return new BusError('REMOTE', `the service answered ${status}: ${error.code}: ${error.message}`, {
    status,
  });
}
