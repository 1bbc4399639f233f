import { ignore } from '../async/promises.js';
import type { Bus } from '../bus/bus.js';
import type { BusContext } from '../bus/context.js';
import { internalsOf } from '../bus/internals.js';
import { queueNamed } from '../bus/options.js';
import { partitionOf } from '../bus/partitions.js';
import type { Result } from '../bus/result.js';
import { callFailure, StatusError } from '../errors.js';
import { readBody } from './body.js';
import { errorOfResponse, largestBody, startCall } from './bus-call.js';
import { negotiateFormat } from './formats.js';
import { discardsResponse, headersOf, toHeaderRecord, withoutHopByHop } from './headers.js';
import type { Visit } from './listener.js';
import type { GatewaySettings } from './options.js';
import { reply } from './reply.js';
import { forEachElement, replyWithResult } from './stream-reply.js';
import type { GatewayTarget } from './target.js';

/** About what a call holds besides its body, with headers of the largest size that Node takes. */
const CALL_COST = 16 * 1024;

/** `/<queue>/<wsid>/<resource>`, for a request that has been authorized. */
export class QueueRoute {
  readonly #bus: Bus;
  readonly #context: BusContext;
  readonly #settings: GatewaySettings;
  /** What discarded requests hold while they wait for NATS. No open connection limits their number. */
  #unsentBytes = 0;

  constructor(bus: Bus, settings: GatewaySettings) {
    this.#bus = bus;
    this.#context = internalsOf(bus).context;
    this.#settings = settings;
  }

  async serve(visit: Visit, target: GatewayTarget): Promise<void> {
    const { request, response, signal } = visit;
    const { timeout, discardTimeout, idleTimeout } = this.#settings;
    const { transport, queues, limits } = this.#context;
    const { name: queue, partitions } = queueNamed(queues, target.queueId);
    const partition = partitionOf(target.wsid, partitions);
    const origin = { subject: queue + partition, queue, partition };
    const report = (error: unknown): void => transport.onError(error, origin);

    const body = await readBody(request, largestBody(transport.maxPayload), signal);
    const headers = withoutHopByHop(headersOf(request));
    const header = toHeaderRecord(headers);
    const call = { ...target, header, body, extra: { Host: header.Host?.[0] } };
    if (!discardsResponse(headers)) {
      const { result } = await startCall(this.#bus, call, { timeout, idleTimeout, signal });
      return replyWithResult(visit, result, negotiateFormat(request.headers.accept), report);
    }

    const held = transport.state === 'connected' ? 0 : body.length + CALL_COST;
    if (held > 0 && this.#unsentBytes + held > limits.maxBufferedBytes)
      throw new StatusError(503, 'too many requests are waiting for the connection to NATS');
    this.#unsentBytes += held;
    try {
      const { result } = await startCall(this.#bus, call, { timeout: discardTimeout, idleTimeout, signal });
      reply(response, 201);
      await readToEnd(result, { ...origin, resource: target.resource }).catch(report);
    } finally {
      this.#unsentBytes -= held;
    }
  }
}

/** Rejects if the call fails. A stream that nobody read would stop its handler after one window. */
async function readToEnd(result: Promise<Result>, facts: Parameters<typeof callFailure>[1]): Promise<void> {
  const startedAt = performance.now();
  const { response, sections } = await result;
  if (sections) return forEachElement(sections, ignore);
  if (response.statusCode >= 400) throw callFailure(errorOfResponse(response), facts, startedAt);
}
