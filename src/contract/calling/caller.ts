import { SignalWatch } from '../../async/signal-watch.js';
import { BusError, checkBoolean, checkKeys } from '../../errors.js';
import type { Stream } from '../../sections/section.js';
import { checkContract, type Contract } from '../contract.js';
import { Lines } from '../lines.js';
import type { ContractMethod, StreamMethod, UnaryMethod } from '../method.js';
import { checkMiddleware, through, type Middleware } from '../middleware.js';
import { fromStatus, invalidInput } from '../rpc-error.js';
import { isPending, validatorOf } from '../schema.js';
import { toJson } from '../wire.js';
import { accept, receivedError, type Handling } from './answers.js';
import { cancelled, checkMethodOptions, checkTerms, mergeHeaders } from './call-options.js';
import type { ClientContext, ClientOptions, MethodOptions } from './client-types.js';
import { coldStream } from './cold-stream.js';
import { wsidOf } from '../key.js';
import { Reading, type ClientPlan } from './reading.js';
import type { Transport, TransportCall } from './transport.js';

const DEFAULT_TIMEOUT_MS = 10_000;
const LINE_BOUNDS = { maxBacklog: Infinity, maxBufferedBytes: 64 << 20 };

/** Makes the calls of one client: all that does not depend on how they travel. */
export class Caller {
  readonly #plan: ClientPlan;
  readonly #defaults: Pick<ClientOptions, 'timeout' | 'retry'>;
  readonly #headers: TransportCall['headers'];
  readonly #use: Middleware<ClientContext>[];
  readonly #signals = new SignalWatch();
  /** Ordered calls leave one at a time. Otherwise a retry, or a second instance, would let one overtake. */
  readonly #lines = new Lines<bigint>(LINE_BOUNDS);

  constructor(transport: Transport, contract: Contract, options: ClientOptions, handling?: Handling) {
    checkContract(contract);
    checkKeys(options, 'the options of a client', ['headers', 'use', 'validate', 'timeout', 'retry']);
    checkTerms(options);
    const { headers, use, validate = true, timeout, retry } = options;
    checkBoolean(validate, 'validate');
    this.#plan = {
      transport,
      queue: contract.queue,
      handling: handling ?? (validate ? 'validate' : 'parse'),
    };
    this.#defaults = { timeout, retry };
    this.#headers = mergeHeaders(undefined, headers);
    this.#use = checkMiddleware(use);
  }

  /** @param json The input as somebody else wrote it, if it is to be passed on unchanged. */
  async unary(
    name: string,
    method: UnaryMethod,
    input: unknown,
    given?: number | MethodOptions,
    json?: string,
  ): Promise<unknown> {
    const options = checkMethodOptions(name, method, given);
    let call: TransportCall;
    try {
      call = this.#prepare(name, method, input, options, options.signal, json);
    } catch (error) {
      throw await blameInput(name, method, input, error);
    }
    if (!method.ordered) return await this.#unary(method, call, input);
    const key = BigInt(call.wsid ?? 0);
    if (!this.#lines.enter(key, 1)) call = await this.#waitForTurn(key, call);
    try {
      return await this.#unary(method, call, input);
    } finally {
      this.#lines.leave(key);
    }
  }

  stream<Item>(
    name: string,
    method: StreamMethod,
    input: unknown,
    given?: number | MethodOptions,
    json?: string,
  ): Stream<Item> {
    let readings = 0;
    return coldStream(async (reader) => {
      const options = checkMethodOptions(name, method, given);
      const { signal, upload } = options;
      if (readings++ > 0 && upload !== undefined && !Array.isArray(upload) && !ArrayBuffer.isView(upload))
        throw new BusError('ALREADY_CONSUMED', 'an earlier reading of this stream has used up its upload');
      let call: TransportCall;
      try {
        if (signal?.aborted) throw cancelled(signal.reason);
        call = this.#prepare(name, method, input, options, reader.signal, json);
      } catch (error) {
        throw await blameInput(name, method, input, error);
      }
      if (signal) this.#signals.add(signal, reader);
      try {
        await this.#read(new Reading(this.#plan, method, reader), call, input);
      } finally {
        if (signal) this.#signals.delete(signal, reader);
      }
    });
  }

  async #read(reading: Reading<unknown>, call: TransportCall, input: unknown): Promise<void> {
    const run = (call: TransportCall): Promise<void> => reading.run(call);
    const start = (call: TransportCall): Promise<void> =>
      this.#use.length === 0 ? run(call) : this.#through(call, input, run, () => reading.delivered === 0);
    if (!call.method.ordered) return start(call);

    // Once a stream has opened, the service holds the line. The reader may be slow, or make calls of its own.
    const key = BigInt(call.wsid ?? 0);
    const inTurn = this.#lines.enter(key, 1) ? call : await this.#waitForTurn(key, call);
    let hasLeft = false;
    const leave = (): void => {
      if (!hasLeft) this.#lines.leave(key);
      hasLeft = true;
    };
    return start({ ...inTurn, onHeaders: (headers) => (leave(), call.onHeaders?.(headers)) }).finally(leave);
  }

  #prepare(
    name: string,
    method: ContractMethod,
    input: unknown,
    options: MethodOptions,
    signal: AbortSignal | undefined,
    json: string | undefined,
  ): TransportCall {
    const isStream = method.kind === 'stream';
    const hasCursor = isStream && method.cursor !== undefined;
    const retry =
      options.retry ?? this.#defaults.retry ?? (method.idempotent || hasCursor ? 'idempotent' : 'safe');
    return {
      name,
      method,
      body: json ?? toJson(input, 'the input'),
      wsid: options.wsid ?? wsidOf(method, input),
      headers: mergeHeaders(this.#headers, options.headers),
      cursor: options.cursor,
      resumable: hasCursor && retry === 'idempotent',
      upload: options.upload,
      retry,
      timeout: options.timeout ?? (isStream ? Infinity : (this.#defaults.timeout ?? DEFAULT_TIMEOUT_MS)),
      idleTimeout: options.idleTimeout,
      signal,
      onHeaders: options.onHeaders,
    };
  }

  async #waitForTurn(key: bigint, call: TransportCall): Promise<TransportCall> {
    const { body = '', signal, timeout } = call;
    const start = performance.now();
    const turn = this.#lines.wait(key, body.length, signal, timeout);
    if (turn === undefined) {
      const full = fromStatus(503, 'too many calls with this key are waiting');
      throw Object.assign(full, { method: call.name });
    }
    await turn.catch((error: unknown) => Promise.reject(signal?.aborted ? cancelled(signal.reason) : error));
    return { ...call, timeout: Math.max(1, timeout - (performance.now() - start)) };
  }

  #unary(method: UnaryMethod, call: TransportCall, input: unknown): Promise<unknown> {
    if (this.#use.length === 0) return this.#exchange(method, call);
    let output: unknown;
    const work = async (call: TransportCall): Promise<void> =>
      void (output = await this.#exchange(method, call));
    return this.#through(call, input, work, () => true).then(() => output);
  }

  async #exchange(method: UnaryMethod, call: TransportCall): Promise<unknown> {
    const { transport, handling } = this.#plan;
    try {
      const { value: raw } = await transport(call);
      if (handling === 'relay') return raw;
      const value = raw?.json();
      const validator = handling === 'validate' ? validatorOf(method.output) : undefined;
      if (validator === undefined) return value;
      const verdict = validator.validate(value);
      return accept(isPending(verdict) ? await verdict : verdict, 'output');
    } catch (error) {
      throw await receivedError(error, call, handling);
    }
  }

  #through(
    call: TransportCall,
    input: unknown,
    work: (call: TransportCall) => Promise<void>,
    mayRepeat: () => boolean,
  ): Promise<void> {
    const headers = new Headers(call.headers);
    const ctx = { method: call.name, input, headers, responseHeaders: new Headers(), signal: call.signal };
    const onHeaders = (answered: Headers): void => {
      ctx.responseHeaders = answered;
      call.onHeaders?.(answered);
    };
    return through(
      this.#use,
      ctx,
      () => work({ ...call, headers: Object.fromEntries(ctx.headers), onHeaders }),
      () => call.upload === undefined && mayRepeat(),
    );
  }
}

/** Input that has no key or no JSON is mostly just bad input, which should be refused as the service would. */
async function blameInput(
  name: string,
  method: ContractMethod,
  input: unknown,
  error: unknown,
): Promise<unknown> {
  if (!(error instanceof BusError) || error.code !== 'INVALID_ARGUMENT') return error;
  const issues = (await validatorOf(method.input)?.validate(input))?.issues;
  return issues ? Object.assign(invalidInput(issues), { method: name }) : error;
}
