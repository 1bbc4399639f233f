import { Buffer } from 'node:buffer';
import { ignore } from '../../async/promises.js';
import type { Bus } from '../../bus/bus.js';
import { requestTooLarge } from '../../bus/calling/outgoing-request.js';
import type { BusContext } from '../../bus/context.js';
import { internalsOf } from '../../bus/internals.js';
import { queueNamed } from '../../bus/options.js';
import { partitionOf } from '../../bus/partitions.js';
import type { Result } from '../../bus/result.js';
import { NO_BYTES } from '../../codec/bytes.js';
import { draftRequest } from '../../codec/request-encoder.js';
import type { RequestInput } from '../../codec/request.js';
import type { ContractMethod } from '../../contract/method.js';
import { RpcError, unknownMethod } from '../../contract/rpc-error.js';
import { PARAMETER, writeError } from '../../contract/wire.js';
import { callFailure, invalid, show, StatusError } from '../../errors.js';
import { admit, checkMethod } from '../trust/admission.js';
import { errorOfResponse, largestBody, startCall } from '../bus-call.js';
import { allowedMethods, inputOf, type Input } from './contract-request.js';
import { negotiateFormat } from '../answers/formats.js';
import { discardsResponse, toHeaderRecord, withoutHopByHop } from '../visit/headers.js';
import type { Visit } from '../visit/visit.js';
import type { GatewaySettings } from '../options.js';
import { JSON_TYPE, reply } from '../visit/reply.js';
import { forEachElement, replyWithResult } from '../answers/stream-reply.js';
import type { GatewayTarget } from '../visit/target.js';
import { keyless, wsidFor } from '../trust/call-key.js';
import { DeclaredOnly } from '../trust/declared.js';
import { openUpload } from '../visit/upload.js';

/** About what a call holds besides its body, with headers of the largest size that Node takes. */
const CALL_COST = 16 * 1024;

/** `/<queue>/<wsid>/<resource>`. On a contract's queue, the contract's rules hold here too. */
export class QueueRoute {
  readonly #bus: Bus;
  readonly #context: BusContext;
  readonly #settings: GatewaySettings;
  /** What discarded requests hold while they wait for NATS. No open connection limits their number. */
  #unsentBytes = 0;

  /** Throws `INVALID_ARGUMENT`. */
  constructor(bus: Bus, settings: GatewaySettings) {
    this.#bus = bus;
    this.#context = internalsOf(bus).context;
    this.#settings = settings;
    const queues = [...this.#context.queues.keys()];
    const stray = settings.uploads.find(
      (path) => !queues.some((queue) => `${path}/`.startsWith(`${queue}/`)),
    );
    if (stray !== undefined)
      throw invalid(`uploads names ${show(stray)}, which starts with no queue of this bus`);
  }

  async serve(visit: Visit, asked: GatewayTarget): Promise<void> {
    const { queueId, resource } = asked;
    const contract = this.#settings.contracts.find(({ queue }) => queue === queueId);
    const method = contract?.methods[resource];
    let reading: Promise<Uint8Array> | undefined;
    const body = (): Promise<Uint8Array> => (reading ??= this.#readBody(visit));
    const input = async (): Promise<Input> => inputOf(this.#takesUpload(asked) ? NO_BYTES : await body());
    const wsid = method ? await wsidFor(method, asked.wsid, input) : asked.wsid;
    const target = { ...asked, wsid: wsid ?? asked.wsid };

    // Before anything is refused, so that a stranger cannot find out which queues and methods exist.
    await admit(visit, target, this.#settings);
    if (!this.#context.queues.has(queueId)) throw new StatusError(404, `unknown queue ${show(queueId)}`);
    if (!contract) return this.#call(visit, target, body, undefined);
    if (!method) return reply(visit.response, 404, JSON_TYPE, writeError(unknownMethod(resource)));
    checkMethod(visit, allowedMethods(method));
    if (wsid === undefined) {
      const refusal = await input().then(
        (given) => keyless(method, given),
        (error: unknown) => error,
      );
      if (!(refusal instanceof RpcError)) throw refusal;
      return reply(visit.response, refusal.status, JSON_TYPE, writeError(refusal as RpcError));
    }
    // Neither a table nor a checkpoint could be held to the schema of an item.
    delete target.query[PARAMETER.tables];
    delete target.query[PARAMETER.checkpoints];
    return this.#call(visit, target, body, method);
  }

  async #call(
    visit: Visit,
    target: GatewayTarget,
    readBody: () => Promise<Uint8Array>,
    method: ContractMethod | undefined,
  ): Promise<void> {
    const { request, response, signal } = visit;
    const { timeout, discardTimeout, idleTimeout, stallTimeout, maxUploadBytes } = this.#settings;
    const { transport, queues, limits } = this.#context;
    const { name: queue, partitions } = queueNamed(queues, target.queueId);
    const partition = partitionOf(target.wsid, partitions);
    const origin = { subject: queue + partition, queue, partition };
    const report = (error: unknown): void => transport.onError(error, origin);

    const headers = withoutHopByHop(request.headers());
    const header = toHeaderRecord(headers);
    const head = { ...target, header, extra: { Host: header.Host?.[0] } };
    const upload = this.#takesUpload(target)
      ? openUpload(visit, maxUploadBytes ?? largestBody(transport.maxPayload), stallTimeout)
      : undefined;
    const body = upload ? undefined : await readBody();
    if (body) this.#checkFit(head, body);
    const call = { ...head, body, upload };
    if (!discardsResponse(headers)) {
      const { result } = await startCall(this.#bus, call, { timeout, idleTimeout, signal });
      return replyWithResult(
        visit,
        { result, uploaded: upload?.over, declared: method && new DeclaredOnly(method, report) },
        negotiateFormat(request.header('accept')),
        report,
      );
    }

    const held = transport.state === 'connected' ? 0 : (body?.length ?? 0) + CALL_COST;
    if (held > 0 && this.#unsentBytes + held > limits.maxBufferedBytes)
      throw new StatusError(503, 'too many requests are waiting for the connection to NATS');
    this.#unsentBytes += held;
    try {
      const { result } = await startCall(this.#bus, call, { timeout: discardTimeout, idleTimeout, signal });
      const ended = readToEnd(result, { ...origin, resource: target.resource });
      if (upload) {
        ended.catch(ignore);
        await upload.over;
        // A 201 says that the body was taken.
        if (!upload.isWhole) await ended;
      }
      reply(response, 201);
      await ended.catch(report);
    } finally {
      this.#unsentBytes -= held;
    }
  }

  #takesUpload({ queueId, resource }: GatewayTarget): boolean {
    return this.#settings.uploads.some((path) => `${queueId}/${resource}/`.startsWith(`${path}/`));
  }

  #readBody({ request, signal }: Visit): Promise<Uint8Array> {
    const limit = this.#settings.maxBodyBytes ?? largestBody(this.#context.transport.maxPayload);
    return request.readBody(limit, signal);
  }

  /** By default a request has to fit into one message, which is all that every service takes. */
  #checkFit(head: RequestInput, body: Uint8Array): void {
    if (this.#settings.maxBodyBytes !== undefined || body.length === 0) return;
    const { maxPayload } = this.#context.transport;
    const size = Buffer.byteLength(draftRequest(head, 0)) + Math.ceil(body.length / 3) * 4;
    if (size > maxPayload) throw new StatusError(413, requestTooLarge(size, maxPayload).message);
  }
}

/** Rejects if the call fails. A stream that nobody read would stop its handler after one window. */
async function readToEnd(result: Promise<Result>, facts: Parameters<typeof callFailure>[1]): Promise<void> {
  const startedAt = performance.now();
  const { response, sections } = await result;
  if (sections) return forEachElement(sections, ignore);
  if (response.statusCode >= 400) throw callFailure(errorOfResponse(response), facts, startedAt);
}
