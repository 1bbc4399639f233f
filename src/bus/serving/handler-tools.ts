// The `ctx` and the `sender` that a handler is given.
import { lazyMember } from '../../async/lazy-member.js';
import { checkPayload, toJson } from '../../codec/bytes.js';
import { BusError, checkFunction, checkKeys, invalid, isRecord, messageOf, show } from '../../errors.js';
import type { HandlerContext, Sender } from '../handler.js';
import type { Exchange } from './exchange.js';

const RESPONSE_KEYS = ['statusCode', 'contentType', 'data'];

export class Context implements HandlerContext {
  static readonly #addSignal = lazyMember<Context>('signal', (ctx) => ctx.#exchange.signal);
  declare readonly signal: AbortSignal;
  readonly deadline: number | undefined;
  readonly partition: number;
  readonly epoch: bigint | undefined;
  readonly #exchange: Exchange;

  constructor(exchange: Exchange) {
    const { deadline, partition } = exchange;
    this.deadline = deadline === Infinity ? undefined : Math.round(Date.now() + deadline - performance.now());
    this.partition = partition.number;
    this.epoch = partition.epoch;
    this.#exchange = exchange;
    Context.#addSignal(this);
  }
}

export function createSender(exchange: Exchange): Sender {
  const { responder } = exchange;
  return {
    sendResponse(response) {
      try {
        if (!isRecord(response)) throw invalid(`a response must be an object, not ${show(response)}`);
        // Anything else under a name such as `body` would silently go as an empty response.
        if (response.data === undefined) checkKeys(response, 'a response', RESPONSE_KEYS);
        const { statusCode, contentType = '', data = '' } = response;
        return responder.respond({
          kind: 'response',
          statusCode,
          contentType,
          data: checkPayload(data, 'data'),
        });
      } catch (error) {
        return responder.guard.refuse(error);
      }
    },
    sendJson(value, statusCode = 200) {
      try {
        const data = toJson(value ?? null, 'the response');
        return responder.respond({ kind: 'response', statusCode, contentType: 'application/json', data });
      } catch (error) {
        return responder.guard.refuse(error);
      }
    },
    sendParallelResponse2: () => exchange.openStream(),
    async stream(write) {
      try {
        checkFunction(write, 'the argument of stream');
        const out = exchange.openStream();
        await write(out);
        out.close();
      } catch (error) {
        responder.fail(error);
      }
    },
    refuse: (message) => exchange.refuse(messageOf(message)),
    abort: (message) => responder.interrupt(new BusError('CLOSED', messageOf(message))),
  };
}
