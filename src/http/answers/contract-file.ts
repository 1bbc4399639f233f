import type { RelayedItem } from '../../contract/raw-value.js';
import type { Visit } from '../visit/visit.js';
import { addHeaders, passableHeaders } from './answer-headers.js';
import { ByteWriter } from './byte-writer.js';
import { checkVersion, isCached } from './conditions.js';

/**
 * Writes a contract's stream of bytes as a file. If the client needs no bytes, the handler is cancelled at its first.
 * @param headersOf The handler's, which are there once it has yielded or ended.
 * @param uploaded The file ends only once this has.
 */
export async function replyWithContractFile(
  visit: Visit,
  items: AsyncIterable<RelayedItem>,
  headersOf: () => Headers,
  uploaded: Promise<void> | undefined,
): Promise<void> {
  visit.response.appendHeader('Vary', 'Accept');
  let writer: ByteWriter | undefined;
  for await (const { raw } of items) {
    writer ??= openFile(visit, headersOf());
    if (!writer) return;
    const pause = writer.write(raw.data);
    if (pause) await pause;
  }
  await uploaded;
  (writer ?? openFile(visit, headersOf()))?.end();
}

/** Nothing if the headers are the whole answer, which has then been sent. */
function openFile({ request, response }: Visit, headers: Headers): ByteWriter | undefined {
  const writer = new ByteWriter(response, headers);
  if (request.method === 'POST') return writer;
  checkVersion(request, headers);
  if (isCached(request, headers)) {
    addHeaders(response, passableHeaders(headers, ['content-type', 'content-range']));
    response.send(304, undefined);
    return undefined;
  }
  if (request.method === 'GET') return writer;
  writer.sendHeadersOnly();
  return undefined;
}
