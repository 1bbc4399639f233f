import { Buffer } from 'node:buffer';
import { ignore } from '../async/promises.js';
import { internalsOf } from '../bus/internals.js';
import { queueNamed } from '../bus/options.js';
import { NO_BYTES } from '../codec/bytes.js';
import { METHODS } from '../codec/request.js';
import { BusError, checkFunction, checkKeys, StatusError } from '../errors.js';
import { startCall } from '../http/bus-call.js';
import { failureOf, type Failure } from '../http/failure.js';
import { RouterJson } from '../http/formats.js';
import { canonicalName, toHeaderRecord } from '../http/headers.js';
import { checkResponse, hasBody, JSON_TYPE } from '../http/reply.js';
import { forEachElement } from '../http/stream-reply.js';
import { isMethod, parseQuery, parseWsid, percentDecode, splitUrl } from '../http/target.js';
import type { Section } from '../sections/section.js';
import type { PostmanOptions, Settings } from './options.js';
import { responseTooLarge, WSID_HEADER, type Backend, type HttpResponse } from './protocol.js';

type Exposure = NonNullable<PostmanOptions['expose']>;

export const wsidFromHeader: NonNullable<Exposure['wsid']> = ({ header }) =>
  parseWsid(header[canonicalName(WSID_HEADER)]?.[0] ?? '0');

/** Passes requests to a queue of the bus. */
export function exposeQueue(exposure: Exposure, settings: Settings): Backend {
  checkKeys(exposure, 'expose', ['bus', 'queue', 'wsid']);
  const { bus, queue, wsid = wsidFromHeader } = exposure;
  const { queues, transport } = internalsOf(bus).context;
  queueNamed(queues, queue);
  checkFunction(wsid, 'expose.wsid');

  return async ({ method, endpoint, headers, body }, { discard, ...terms }) => {
    if (!isMethod(method)) throw new StatusError(405, `the method must be one of ${METHODS.join(', ')}`);
    const { path, search } = splitUrl(endpoint);
    const resource = percentDecode(path.slice(1));
    const head = { method, resource, query: parseQuery(search), header: toHeaderRecord(headers) };
    if (!transport.connected) throw new BusError('NO_RESPONDERS', 'the bus has no connection to NATS');

    const { result } = await startCall(bus, { ...head, queueId: queue, wsid: wsid(head), body }, terms);
    const { response, sections } = await result;
    if (discard) {
      if (sections) await forEachElement(sections, ignore);
      return { status: response?.statusCode ?? 200, headers: [], body: NO_BYTES };
    }
    if (sections) return gatherStream(sections, settings);
    checkResponse(response);
    const { statusCode: status, contentType, data } = response;
    checkSize(data.length, settings);
    return {
      status,
      headers: contentType === '' ? [] : [['Content-Type', contentType]],
      body: hasBody(status) ? data : NO_BYTES,
    };
  };
}

/** As nothing has been sent yet, a stream that fails gets the status of its failure. */
async function gatherStream(sections: AsyncIterable<Section>, settings: Settings): Promise<HttpResponse> {
  const format = new RouterJson();
  let text = '';
  let size = 0;
  let failure: Failure | undefined;
  const add = (piece: string): void => {
    checkSize((size += Buffer.byteLength(piece)), settings);
    text += piece;
  };
  try {
    await forEachElement(sections, (element) => add(format.element(element)));
  } catch (error) {
    if (!(error instanceof BusError)) throw error;
    failure = failureOf(error, settings.report);
  }
  add(format.end(failure));
  return { status: failure?.status ?? 200, headers: [['Content-Type', JSON_TYPE]], body: Buffer.from(text) };
}

function checkSize(size: number, { maxBodyBytes }: Settings): void {
  if (size > maxBodyBytes) throw responseTooLarge(maxBodyBytes);
}
