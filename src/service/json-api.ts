// The conventions of the JetStream management API: typed JSON replies, with errors inside them.
import { Buffer, isUtf8 } from 'node:buffer';
import { ignore } from '../async/promises.js';
import { jsonOf, toJson } from '../codec/bytes.js';
import {
  BusError,
  callFailure,
  checkFunction,
  disclose,
  invalid,
  isRecord,
  malformed,
  show,
  StatusError,
  toBusError,
} from '../errors.js';
import { resolveCallOptions, type CallOptions } from '../transport/call-options.js';
import type { Message } from '../transport/connection.js';
import { gather } from '../transport/gather.js';
import type { Transport } from '../transport/transport.js';
import { isPlainRecord } from './names.js';
import { MAX_DESCRIPTION_LENGTH, readServiceError } from './service-error.js';
import type { EndpointHandler, ServiceMessage } from './service.js';

/**
 * Makes an endpoint that takes a JSON object, where an empty body means `{}`, and answers with what
 * `handler` returns plus `type`. A failure is the same `type` with `error: { code, description }`.
 *
 * @example
 * service.addEndpoint('get', jsonEndpoint('com.acme.v1.price_response', ({ sku }) => ({ cents: prices[sku] })));
 */
export function jsonEndpoint<Body = Record<string, unknown>>(
  type: string,
  handler: (body: Body, message: ServiceMessage) => object | void | Promise<object | void>,
): EndpointHandler {
  if (typeof type !== 'string' || type === '')
    throw invalid(`type must be a non-empty string, not ${show(type)}`);
  checkFunction(handler, 'the handler');
  return async (message) => {
    try {
      const body = message.text().trim() === '' ? {} : message.json();
      if (!isRecord(body)) throw new StatusError(400, 'the request is not a JSON object');
      const reply = membersOf((await handler(body as Body, message)) ?? {}, type);
      message.respond(JSON.stringify(Object.assign({ type, ...reply }, { type })));
    } catch (thrown) {
      // The rethrow takes it to `onError`.
      const { status: code, message: text } = disclose(thrown, ignore);
      const description = text.slice(0, MAX_DESCRIPTION_LENGTH);
      message.respondError(code, description, JSON.stringify({ type, error: { code, description } }));
      throw thrown;
    }
  };
}

/** Copying the members of a class instance would bypass its `toJSON`, and send what that leaves out. */
function membersOf(result: { toJSON?: unknown }, type: string): Record<string, unknown> {
  const reply: unknown = typeof result.toJSON === 'function' ? result.toJSON.call(result) : result;
  if (!isPlainRecord(reply))
    throw invalid(`the handler of ${type} must return a plain object, not ${show(reply)}`);
  // This refuses what has content without having members, such as an `Error`.
  if (Object.keys(reply).length === 0) toJson(reply, `the reply of ${type}`);
  if (reply.error !== undefined)
    throw invalid(`the handler of ${type} returned an error member; throw a StatusError`);
  return reply;
}

export async function requestJson<T>(
  transport: Transport,
  subject: string,
  body: object | undefined,
  options: number | Omit<CallOptions, 'idleTimeout'> | undefined,
): Promise<T> {
  const terms = resolveCallOptions(options);
  const startedAt = performance.now();
  const [message] = await gather(transport, { subject, data: encodeBody(body), wanted: 1 }, terms);
  try {
    if (!message) throw new BusError('TIMEOUT', `no reply from ${subject} within ${terms.timeout} ms`);
    return readJsonReply(subject, message) as T;
  } catch (error) {
    throw callFailure(toBusError(error, 'MALFORMED'), { subject }, startedAt);
  }
}

function encodeBody(body: object | undefined): Uint8Array {
  if (body !== undefined && !isPlainRecord(body))
    throw invalid(`the body must be a plain object, not ${show(body)}`);
  return Buffer.from(body === undefined ? '' : toJson(body, 'the body'));
}

/** Throws `REMOTE` for an error in the body or the headers, and `MALFORMED` for anything but a typed object. */
export function readJsonReply(subject: string, message: Message): Record<string, unknown> {
  const { reply, fault } = parseObject(message.data, `the reply from ${subject}`);
  const error = isRecord(reply?.error) ? reply.error : readServiceError(message);
  if (error) {
    const status = typeof error.code === 'number' ? error.code : undefined;
    const text = typeof error.description === 'string' ? error.description : `${subject} failed`;
    throw new BusError('REMOTE', text, { status, cause: error });
  }
  if (fault && !isUtf8(message.data)) throw fault;
  if (typeof reply?.type !== 'string')
    throw malformed(`the reply from ${subject} is not a JSON object with a type`, fault);
  return reply;
}

function parseObject(data: Uint8Array, what: string): { reply?: Record<string, unknown>; fault?: BusError } {
  try {
    const value = jsonOf(data, what);
    return isRecord(value) ? { reply: value } : {};
  } catch (fault) {
    return { fault: fault as BusError };
  }
}
