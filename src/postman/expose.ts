import { Buffer } from 'node:buffer';
import { ignore } from '../async/promises.js';
import { internalsOf } from '../bus/internals.js';
import { queueNamed } from '../bus/options.js';
import { NO_BYTES } from '../codec/bytes.js';
import { METHODS } from '../codec/request.js';
import { BusError, checkFunction, checkKeys } from '../errors.js';
import { headersOfJson, passableHeaders } from '../http/answers/answer-headers.js';
import { startCall } from '../http/bus-call.js';
import { failureOf, type Failure } from '../http/failure.js';
import { RouterJson } from '../http/answers/formats.js';
import { canonicalName, toHeaderRecord } from '../http/visit/headers.js';
import { checkResponse, hasBody, JSON_TYPE } from '../http/visit/reply.js';
import { forEachElement } from '../http/answers/stream-reply.js';
import { isMethod, parseQuery, parseWsid, percentDecode, splitUrl } from '../http/visit/target.js';
import type { Section } from '../sections/section.js';
import { failureResponse } from './failure-response.js';
import type { PostmanOptions, Settings } from './options.js';
import {
  PartlyDown,
  responseTooLarge,
  WSID_HEADER,
  type Backend,
  type HttpResponse,
  type Report,
} from './protocol.js';

const ALLOWED = METHODS.join(', ');
const WRONG_METHOD = failureResponse({ status: 405, message: `the method must be one of ${ALLOWED}` });
/** Small strings weigh many times their length, so they are turned into bytes this often. */
const BATCH_LENGTH = 64 * 1024;

type Exposure = NonNullable<PostmanOptions['expose']>;

export const wsidFromHeader: NonNullable<Exposure['wsid']> = ({ header }) =>
  parseWsid(header[canonicalName(WSID_HEADER)]?.[0] ?? '0');

/** Passes requests to a queue of the bus. */
export function exposeQueue(exposure: Exposure, settings: Settings): Backend {
  checkKeys(exposure, 'expose', ['bus', 'queue', 'wsid']);
  const { bus, queue, wsid = wsidFromHeader } = exposure;
  const { queues, transport } = internalsOf(bus).context;
  const { partitions } = queueNamed(queues, queue);
  checkFunction(wsid, 'expose.wsid');

  return async ({ method, endpoint, headers, body }, { discard, report, ...terms }) => {
    if (!isMethod(method)) return { ...WRONG_METHOD, headers: [...WRONG_METHOD.headers, ['Allow', ALLOWED]] };
    const { path, search } = splitUrl(endpoint);
    const resource = percentDecode(path.slice(1));
    const head = { method, resource, query: parseQuery(search), header: toHeaderRecord(headers) };
    if (!transport.connected) throw new BusError('NO_RESPONDERS', 'the bus has no connection to NATS');

    const { result } = await startCall(bus, { ...head, queueId: queue, wsid: wsid(head), body }, terms);
    const {
      response,
      sections,
      headers: given,
    } = await result.catch((error: BusError) => {
      throw error.code === 'NO_RESPONDERS' && partitions > 1 ? new PartlyDown(error) : error;
    });
    if (discard) {
      if (sections) await forEachElement(sections, ignore);
      return { status: response?.statusCode ?? 200, headers: [], body: NO_BYTES };
    }
    if (sections) return gatherStream(sections, given, settings, report);
    checkResponse(response);
    const { statusCode: status, contentType, data } = response;
    checkSize(data.length, settings);
    return {
      status,
      headers:
        contentType === ''
          ? passableHeaders(given)
          : [['Content-Type', contentType], ...passableHeaders(given, ['content-type'])],
      body: hasBody(status) ? data : NO_BYTES,
    };
  };
}

/** As nothing has been sent yet, a stream that fails gets the status of its failure. */
async function gatherStream(
  sections: AsyncIterable<Section>,
  headers: Headers,
  settings: Settings,
  report: Report,
): Promise<HttpResponse> {
  const format = new RouterJson();
  const batches: Buffer[] = [];
  let text = '';
  let size = 0;
  let failure: Failure | undefined;
  const add = (piece: string): void => {
    checkSize((size += Buffer.byteLength(piece)), settings);
    if ((text += piece).length < BATCH_LENGTH) return;
    batches.push(Buffer.from(text));
    text = '';
  };
  try {
    await forEachElement(sections, (element) => add(format.element(element)));
  } catch (error) {
    if (!(error instanceof BusError)) throw error;
    failure = failureOf(error, report);
  }
  add(format.end(failure));
  const body = Buffer.concat([...batches, Buffer.from(text)]);
  if (failure) return { status: failure.status, headers: [['Content-Type', JSON_TYPE]], body };
  return { status: 200, headers: [['Content-Type', JSON_TYPE], ...headersOfJson(headers)], body };
}

function checkSize(size: number, { maxBodyBytes }: Settings): void {
  if (size > maxBodyBytes) throw responseTooLarge(maxBodyBytes);
}
