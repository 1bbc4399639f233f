import type { Bus } from '../../bus/bus.js';
import type { BusContext } from '../../bus/context.js';
import { internalsOf } from '../../bus/internals.js';
import { createRelay, type Relay } from '../../contract/calling/relay.js';
import type { Contract } from '../../contract/contract.js';
import { MARK } from '../../contract/http/wire.js';
import type { ContractMethod } from '../../contract/method.js';
import { unknownMethod } from '../../contract/rpc-error.js';
import { isOn, PARAMETER, readCount } from '../../contract/wire.js';
import { StatusError } from '../../errors.js';
import { admit, checkMethod } from '../trust/admission.js';
import { largestBody } from '../bus-call.js';
import { ContractReply } from '../answers/contract-reply.js';
import {
  allowedMethods,
  attemptIn,
  cursorOf,
  inputInQuery,
  inputOf,
  isResumable,
  lastEventId,
  parameter,
  termsOf,
  type Input,
} from './contract-request.js';
import type { LimitOption } from '../visit/body.js';
import { withoutHopByHop } from '../visit/headers.js';
import type { Visit } from '../visit/visit.js';
import type { GatewaySettings } from '../options.js';
import { reply } from '../visit/reply.js';
import { parseQuery, parseWsid, type GatewayTarget } from '../visit/target.js';
import { keyless, wsidFor } from '../trust/call-key.js';
import { openUpload } from '../visit/upload.js';

/** `/<queue>/<method>` for one contract. */
export class ContractRoute {
  readonly contract: Contract;
  readonly #relay: Relay;
  readonly #context: BusContext;
  readonly #settings: GatewaySettings;

  /** Throws `INVALID_ARGUMENT` unless the bus has the contract's queue. */
  constructor(bus: Bus, contract: Contract, settings: GatewaySettings) {
    this.contract = contract;
    this.#context = internalsOf(bus).context;
    this.#settings = settings;
    this.#relay = createRelay(bus, contract);
  }

  replyTo(visit: Visit, name: string, search: string): ContractReply {
    const { queue, methods } = this.contract;
    return new ContractReply(visit, methods[name], attemptIn(search), (error) =>
      this.#context.transport.onError(error, { queue }),
    );
  }

  async serve(visit: Visit, name: string, search: string, answer: ContractReply): Promise<void> {
    const { request, response, signal } = visit;
    const { queue: queueId, methods } = this.contract;
    const query = parseQuery(search);
    const verb = request.method === 'HEAD' ? 'GET' : checkMethod(visit, ['GET', 'POST']);
    const asked = { method: verb, queueId, resource: name, query };
    const method = methods[name];
    let reading: Promise<Input> | undefined;
    const input = (): Promise<Input> => (reading ??= this.#readInput(visit, asked, method));

    // What is wrong with a request is told only after the hook, so that a stranger learns nothing of the contract.
    const chosen = parameter(query, 'wsid');
    const wsid = await wsidFor(method, chosen === undefined ? undefined : parseWsid(chosen), input);
    await admit(visit, { ...asked, wsid: wsid ?? 0n }, this.#settings);
    if (!method) throw unknownMethod(name);
    if (answer.attempt !== undefined && asked.method === 'GET')
      throw new StatusError(
        400,
        'a redirect has turned this call into a GET, and dropped its input: give the client the new url, or redirect with 308',
      );
    const allowed = allowedMethods(method);
    checkMethod(visit, answer.isFile && allowed.includes('GET') ? [...allowed, 'HEAD'] : allowed);

    // The only way to tell an `EventSource` to stop.
    if (method.kind === 'stream' && lastEventId(request) === MARK.end) {
      response.setHeader('Cache-Control', 'no-store');
      return reply(response, 204);
    }
    const options = {
      ...termsOf(query, method, this.#settings),
      wsid,
      signal,
      cursor: cursorOf(request, query, method),
      delivered: readCount(parameter(query, PARAMETER.delivered)),
      onCheckpoint: answer.checkpointWriter(isOn(query[PARAMETER.checkpoints])),
      onFailure: answer.onFailure,
      headers: withoutHopByHop(request.headers()),
      onHeaders: (headers: Headers) => void (answer.headers = headers),
    };
    const given = await input();
    if (wsid === undefined) throw await keyless(method, given);
    visit.mayHandOver =
      isResumable(method) && answer.isEvents && (options.retry ?? 'idempotent') === 'idempotent';
    const upload = method.upload
      ? openUpload(visit, this.#limit('maxUploadBytes'), this.#settings.stallTimeout)
      : undefined;
    answer.uploaded = upload?.over;
    try {
      if (method.kind === 'stream')
        await answer.stream(method, this.#relay.stream(name, given, { ...options, upload }));
      else await answer.value(await this.#relay.unary(name, given, { ...options, upload }));
    } catch (error) {
      throw await answer.declaredError(error);
    }
  }

  async #readInput(
    { request, signal }: Visit,
    asked: Omit<GatewayTarget, 'wsid'>,
    method: ContractMethod | undefined,
  ): Promise<Input> {
    const hasBody = Number(request.header('content-length')) > 0 || request.header('transfer-encoding');
    if (asked.method === 'GET' && hasBody && !asked.query.input)
      throw new StatusError(400, 'the input of a GET belongs in the parameter input, not in its body');
    if (asked.method === 'GET' || method?.upload) return inputInQuery(asked.query);
    if (asked.query.input) throw new StatusError(400, 'the input of this POST belongs in its body');
    return inputOf(await request.readBody(this.#limit('maxBodyBytes'), signal));
  }

  #limit(name: LimitOption): number {
    return this.#settings[name] ?? largestBody(this.#context.transport.maxPayload);
  }
}
