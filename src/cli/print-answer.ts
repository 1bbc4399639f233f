import type { Result } from '../bus/result.js';
import { BusError } from '../errors.js';
import { errorOfResponse } from '../http/bus-call.js';
import type { AnswerPrinter } from './answer-printers.js';

/** Prints an answer as it comes. Throws after a response of 400 or above, and if a stream fails. */
export async function printAnswer(
  { response, sections, headers }: Result,
  printer: AnswerPrinter,
  signal: AbortSignal,
): Promise<void> {
  if (response) {
    await printer.response(response, headers);
    if (response.statusCode >= 400) throw errorOfResponse(response);
    return;
  }
  await printer.open?.(headers);
  let number = 0;
  try {
    for await (const section of sections) {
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
