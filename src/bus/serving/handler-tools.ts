// The `ctx` and the `sender` that a handler is given.
import { lazyMember } from '../../async/lazy-member.js';
import { READY } from '../../async/promises.js';
import { pace, timeIsLongUp } from '../../async/scheduler.js';
import { checkPayload, toJson } from '../../codec/bytes.js';
import type { HeaderList } from '../../codec/frame.js';
import { BusError, checkFunction, checkKeys, invalid, isRecord, messageOf, show } from '../../errors.js';
import { HOOKS, type HandlerContext, type Sender, type SenderExtras } from '../handler.js';
import { headerList, type HeadersInput } from '../headers.js';
import type { Exchange } from './exchange.js';

const RESPONSE_KEYS = ['statusCode', 'contentType', 'data', 'headers'];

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

export function createSender(exchange: Exchange): Sender & SenderExtras {
  return {
    [HOOKS]: exchange,
    sendResponse(response) {
      try {
        if (!isRecord(response)) throw invalid(`a response must be an object, not ${show(response)}`);
        // Anything else under a name such as `body` would silently go as an empty response.
        if (response.data === undefined) checkKeys(response, 'a response', RESPONSE_KEYS);
        const { statusCode, contentType = '', data = '' } = response;
        const packet = {
          kind: 'response',
          statusCode,
          contentType,
          data: checkPayload(data, 'data'),
        } as const;
        return paced(exchange.respond(packet, headerList(response.headers)), exchange);
      } catch (error) {
        return exchange.guard.refuse(error);
      }
    },
    sendJson(value, statusCode = 200) {
      try {
        const data = toJson(value ?? null, 'the response');
        return paced(
          exchange.respond({ kind: 'response', statusCode, contentType: 'application/json', data }),
          exchange,
        );
      } catch (error) {
        return exchange.guard.refuse(error);
      }
    },
    sendParallelResponse2: (options) => exchange.openStream(streamHeaders(options)),
    async stream(write, options) {
      try {
        checkFunction(write, 'the argument of stream');
        const out = exchange.openStream(streamHeaders(options));
        await write(out);
        exchange.streamWritten();
        out.close();
      } catch (error) {
        exchange.fail(error);
      }
    },
    refuse: (message) => exchange.refuse(messageOf(message)),
    abort: (message, plainText?: string) =>
      exchange.interrupt(new BusError('CLOSED', (!exchange.offer && plainText) || messageOf(message))),
  };
}

function streamHeaders(options: { headers?: HeadersInput } | undefined): HeaderList | undefined {
  if (options !== undefined) checkKeys(options, 'the options of a stream', ['headers']);
  return headerList(options?.headers);
}

/** For handlers that wake one another. A partition's own backlog gives way by itself. */
function paced(sent: Promise<void>, { partition }: Exchange): Promise<void> {
  return sent === READY && partition.backlog === 0 && timeIsLongUp() ? pace() : sent;
}
