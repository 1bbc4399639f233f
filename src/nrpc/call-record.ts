import type { ExchangeLog } from '../bus/packet-log.js';
import type { Tally } from '../service/tally.js';
import type { Message } from '../transport/connection.js';
import { BusError } from '../errors.js';
import type { NrpcError } from './nrpc-error.js';
import { handleTracer, type NrpcCallEvent } from './tracing.js';

export interface RecordPlan extends Pick<NrpcCallEvent, 'service' | 'method'> {
  readonly log: ExchangeLog | undefined;
  /** Absent for a method that is not served. */
  readonly tally: Tally | undefined;
}

/** What the statistics, the trace and the packet log learn of one call to a server. */
export class CallRecord {
  readonly log: ExchangeLog | undefined;
  readonly #tally: Tally | undefined;
  readonly #trace: NrpcCallEvent | undefined;
  readonly #receivedAt = performance.now();
  #failure: { error: unknown; status: number | undefined; told: string } | undefined;
  #ended = false;

  constructor(message: Message, { service, method, log, tally }: RecordPlan) {
    this.log = log;
    this.#tally = tally;
    log?.request(message.data);
    if (!handleTracer.active) return;
    this.#trace = { service, method, subject: message.subject };
    handleTracer.start(this.#trace, message);
  }

  around(handler: () => void): void {
    if (this.#trace) handleTracer.around(this.#trace, handler);
    else handler();
  }

  streamOpened(): void {
    if (this.#trace) handleTracer.streamOpened(this.#trace);
  }

  /** The call was refused, or its method threw. Only the first failure counts. */
  failed(shown: NrpcError, thrown: unknown = shown): void {
    this.#failure ??= { error: thrown, status: shown.status, told: shown.message };
  }

  interrupted(reason: BusError): void {
    this.#failure ??= { error: reason, status: undefined, told: reason.message };
  }

  end(): void {
    if (this.#ended) return;
    this.#ended = true;
    const { error, status, told } = this.#failure ?? {};
    // A caller may leave when it has read enough; that is no fault of the service.
    const left = status === undefined && error instanceof BusError && error.code === 'NO_CONSUMER';
    this.#tally?.count(performance.now() - this.#receivedAt);
    if (told !== undefined && !left) this.#tally?.countError(told);
    if (this.#trace) handleTracer.end(this.#trace, status, error);
  }
}
