import { Alarm } from '../../async/alarm.js';
import { asBuffer } from '../../codec/bytes.js';
import { controlSubject, encodeControl } from '../../codec/control.js';
import type { FrameRecord } from '../../codec/frame.js';
import { sealRequest } from '../../codec/request-encoder.js';
import type { RequestInput } from '../../codec/request.js';
import { BusError, toBusError, tooLarge } from '../../errors.js';
import type { FlowReceiver, ReceiverPort } from '../../flow/receiver.js';
import { SectionAssembler } from '../../sections/section-assembler.js';
import { cancelled, type CallTerms } from '../../transport/call-options.js';
import type { Message } from '../../transport/connection.js';
import { isNoResponders, noResponders } from '../../transport/headers.js';
import type { Queue } from '../options.js';
import type { ExchangeLog } from '../packet-log.js';
import { receivedResponse, type Result } from '../result.js';
import { requestTracer, type ExchangeEvent } from '../tracing.js';
import type { Address, Recipient } from './inbox.js';
import { openReceiver } from './open-receiver.js';
import type { Requester } from './requester.js';

export interface CallPlan {
  readonly queue: Queue;
  readonly subject: string;
  /** The last token of the reply subject. */
  readonly token: string;
  /** Names the exchange to its handler. Absent if the extension is not offered. */
  readonly id: string | undefined;
  /** The request JSON, less the offer. */
  readonly draft: string;
  readonly terms: CallTerms;
  readonly trace: ExchangeEvent<RequestInput> | undefined;
  resolve(result: Result): void;
  reject(error: BusError): void;
}

const WAIT_EXPIRED = 'NextMsg failed: Timeout expired';
const STREAM_EXPIRED = 'sectioned communication is terminated: Timeout expired';

/** The requester's side of one exchange. It owns the call's timer, inbox entry and abort listener. */
export class Call implements Recipient, ReceiverPort {
  sink: SectionAssembler | undefined;
  ended = false;
  readonly #requester: Requester;
  readonly #plan: CallPlan;
  readonly #alarm = new Alarm(() => this.#checkTime());
  readonly #deadline: number;
  #lastProgress = performance.now();
  /** Set once the request has been published. */
  #address: Address | undefined;
  #receiver: FlowReceiver | undefined;
  #interrupted = false;
  #log: ExchangeLog | undefined;

  constructor(requester: Requester, plan: CallPlan) {
    this.#requester = requester;
    this.#plan = plan;
    this.#deadline = this.#lastProgress + plan.terms.timeout;
  }

  start(): void {
    const { signal } = this.#plan.terms;
    if (signal) this.#requester.signals.add(signal, this);
    this.#alarm.set(this.#dueAt(), this.#lastProgress);
    this.#publish(this.#lastProgress);
  }

  receive(message: Message): void {
    const { queue, id, subject } = this.#plan;
    const { data } = message;
    try {
      if (data.length === 0 && isNoResponders(message)) {
        return this.#end(noResponders(subject));
      }
      this.#log?.answer(data);
      const { limits } = this.#requester.context;
      this.#receiver ??= openReceiver(this, data, { queue, limits, id, interrupted: this.#interrupted });
      this.#receiver.receive(data);
    } catch (error) {
      this.fail(toBusError(error, 'MALFORMED'));
    }
  }

  /** Takes the next packet or record of the answer, in order. The first decides what kind it is. */
  accept(record: FrameRecord): void {
    switch (record.kind) {
      case 'response':
        if (this.sink) return;
        this.#plan.resolve({ response: receivedResponse(record) });
        return this.#end(undefined, record.statusCode);
      case 'refusal':
        return this.#end(new BusError(record.code, record.message));
      case 'failure':
        this.#stream();
        return this.#end(new BusError(record.code, record.message, { status: record.status }));
      case 'close':
        this.#stream();
        return this.#end(record.error === '' ? undefined : new BusError('REMOTE', record.error));
      case 'inbox':
        return void this.#stream();
      case 'element':
        return this.#stream().element(record.name ?? '', asBuffer(record.data), 0, record.data.length);
      default:
        return this.#stream().section(record);
    }
  }

  /** Ends the call from our side, and tells the handler if there is a way to. */
  fail(error: BusError): void {
    if (this.ended) return;
    const { id, queue } = this.#plan;
    if (this.#receiver) this.#receiver.cancel();
    else if (id !== undefined && this.#address && performance.now() < this.#deadline)
      this.notify(controlSubject(queue.name), encodeControl({ kind: 'cancel', consumed: 0, id }));
    this.#end(error);
  }

  abort(reason: unknown): void {
    this.fail(cancelled(reason));
  }

  tick(): void {
    this.#receiver?.tick?.();
  }

  notify(subject: string, bytes: Uint8Array): void {
    this.#log?.control(bytes);
    this.#requester.context.transport.notify(subject, bytes);
  }

  connected(): void {
    if (this.#address === undefined) this.#publish(performance.now());
  }

  disconnected(): void {
    this.#interrupted = this.#address !== undefined;
    this.#receiver?.disconnected?.();
  }

  /** True if the denial concerns this call, which then fails. */
  publishDenied(subject: string, error: BusError): boolean {
    if (subject !== (this.#receiver ?? this.#plan).subject) return false;
    this.#end(error);
    return true;
  }

  /** While the connection is down the request would be lost, so it waits for `connected`. */
  #publish(now: number): void {
    const { context, inbox, openLog } = this.#requester;
    const { transport, limits } = context;
    const { id, draft, subject, token, queue } = this.#plan;
    const { windowBytes, maxBufferedBytes: largestBytes } = limits;
    const offer =
      id === undefined ? id : { id, windowBytes, largestBytes, remainingMs: this.#deadline - now };
    const bytes = sealRequest(draft, offer);
    if (bytes.length > transport.maxPayload) {
      return this.#end(tooLarge('a request', bytes.length, transport.maxPayload, "the server's max_payload"));
    }
    if (!transport.connected) return;
    try {
      this.#address = inbox.add(token, this);
      this.#log = openLog(subject, this.#address.subject, queue.wire);
      this.#log?.request(bytes);
      transport.publish(subject, bytes, this.#address.subject);
    } catch (error) {
      this.#end(toBusError(error, 'CLOSED'));
    }
  }

  #stream(): SectionAssembler {
    if (this.sink) return this.sink;
    this.sink = new SectionAssembler({
      maxBufferedBytes: this.#requester.context.limits.maxBufferedBytes,
      flowControlled: this.#receiver?.flowControlled ?? false,
      onRelease: () => this.ended || this.#receiver?.release(),
      onAbandon: () =>
        this.fail(new BusError('CANCELLED', 'the stream was cancelled when its sections were left')),
    });
    this.#plan.resolve({ sections: this.sink.sections });
    return this.sink;
  }

  noteProgress(): void {
    const { timeout, idleTimeout } = this.#plan.terms;
    if (idleTimeout < timeout) this.#lastProgress = performance.now();
  }

  #dueAt(): number {
    return Math.min(this.#deadline, this.#lastProgress + this.#plan.terms.idleTimeout);
  }

  /** Packets do not move the alarm; it finds out when it rings whether there were any. */
  #checkTime(): void {
    const now = performance.now();
    if (this.#receiver?.holdsSender) this.#lastProgress = now;
    if (now < this.#dueAt()) return this.#alarm.set(this.#dueAt(), now);
    this.fail(new BusError('TIMEOUT', this.sink && now >= this.#deadline ? STREAM_EXPIRED : WAIT_EXPIRED));
  }

  #end(error: BusError | undefined, statusCode?: number): void {
    if (this.ended) return;
    this.ended = true;
    const { inbox, signals, calls } = this.#requester;
    const { terms, trace } = this.#plan;
    this.#alarm.clear();
    if (this.#address) inbox.delete(this.#address);
    if (terms.signal) signals.delete(terms.signal, this);
    calls.delete(this);
    if (trace) requestTracer.end(trace, statusCode, error);
    if (this.sink) this.sink.end(error);
    else if (error) this.#plan.reject(error);
  }
}
