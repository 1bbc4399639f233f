import { asBuffer } from '../../codec/bytes.js';
import { controlSubject, encodeControl } from '../../codec/control.js';
import { FrameReader } from '../../codec/frame-reader.js';
import { isFrame, type FrameRecord } from '../../codec/frame.js';
import { sealRequest } from '../../codec/request-encoder.js';
import type { RequestInput } from '../../codec/request.js';
import { decodePacket } from '../../codec/wire.js';
import { BusError, malformed, toBusError, tooLarge } from '../../errors.js';
import { SectionAssembler } from '../../sections/section-assembler.js';
import type { Message } from '../../transport/connection.js';
import { isNoResponders, noResponders } from '../../transport/headers.js';
import { Alarm } from '../../async/alarm.js';
import { cancelled, type CallTerms } from '../../transport/call-options.js';
import type { BusContext } from '../context.js';
import { Acknowledger, CreditGranter, type FeedbackOwner } from './feedback.js';
import type { Address, Inbox, Recipient } from './inbox.js';
import type { Queue } from '../options.js';
import type { ExchangeLog, LogOpener } from '../packet-log.js';
import { ReceivedResponse, type Result } from '../result.js';
import type { SignalWatch } from '../../async/signal-watch.js';
import { requestTracer, type ExchangeEvent } from '../tracing.js';

export interface CallHost {
  readonly context: BusContext;
  readonly inbox: Inbox;
  readonly signals: SignalWatch;
  readonly openLog: LogOpener;
  ended(call: Call): void;
}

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
export class Call implements Recipient, FeedbackOwner {
  assembler: SectionAssembler | undefined;
  ended = false;
  readonly #host: CallHost;
  readonly #plan: CallPlan;
  readonly #alarm = new Alarm(() => this.#checkTime());
  readonly #deadline: number;
  #lastProgress = performance.now();
  /** Set once the request has been published. */
  #address: Address | undefined;
  #feedback: Acknowledger | CreditGranter | undefined;
  #missedPackets = false;
  #log: ExchangeLog | undefined;

  constructor(host: CallHost, plan: CallPlan) {
    this.#host = host;
    this.#plan = plan;
    this.#deadline = this.#lastProgress + plan.terms.timeout;
  }

  start(): void {
    const { signal } = this.#plan.terms;
    if (signal) this.#host.signals.add(signal, this);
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
      if (id !== undefined && isFrame(queue.wire, data)) this.#readFrame(id, new FrameReader(data));
      else this.#readPacket(data);
      this.#release();
    } catch (error) {
      this.fail(toBusError(error, 'MALFORMED'));
    }
  }

  /** Takes the next packet or record of the answer, in order. The first decides what kind it is. */
  accept(record: FrameRecord): void {
    switch (record.kind) {
      case 'response':
        if (this.assembler) return;
        this.#plan.resolve({ response: new ReceivedResponse(record) });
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
    if (this.#feedback) this.#feedback.cancel();
    else if (id !== undefined && this.#address && !this.assembler && performance.now() < this.#deadline) {
      this.sendControl(
        controlSubject(queue.name),
        'cancel',
        encodeControl({ kind: 'cancel', consumed: 0, id }),
      );
    }
    this.#end(error);
  }

  abort(reason: unknown): void {
    this.fail(cancelled(reason));
  }

  sendControl(subject: string, meaning: string, bytes: Uint8Array): void {
    this.#log?.control(meaning, bytes);
    this.#host.context.transport.notify(subject, bytes);
  }

  connected(): void {
    if (this.#address === undefined) this.#publish(performance.now());
  }

  disconnected(): void {
    this.#missedPackets = this.#address !== undefined;
    if (this.assembler && !(this.#feedback instanceof CreditGranter)) this.fail(possibleLoss());
  }

  /** True if the denial concerns this call, which then fails. */
  publishDenied(subject: string, error: BusError): boolean {
    const answered = this.assembler !== undefined || this.#feedback !== undefined;
    if (subject !== (answered ? this.#feedback?.subject : this.#plan.subject)) return false;
    this.#end(error);
    return true;
  }

  /** While the connection is down the request would be lost, so it waits for `connected`. */
  #publish(now: number): void {
    const { context, inbox, openLog } = this.#host;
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

  #readFrame(id: string, frame: FrameReader): void {
    const { context } = this.#host;
    const first = this.#feedback === undefined && this.assembler === undefined;
    if (first) this.#feedback = new CreditGranter(this, context, { queue: this.#plan.queue.name, id }, frame);
    const granter = this.#feedback;
    if (!(granter instanceof CreditGranter)) throw malformed('a frame came within a plain stream');
    granter.read(frame);
    if (this.ended) return;
    if (first) context.ticker.add(granter);
    if (!frame.isHeartbeat) this.noteProgress();
  }

  #readPacket(data: Uint8Array): void {
    const packet = decodePacket(this.#plan.queue.wire, data, this.assembler?.inMap);
    if (packet.kind === 'response') return this.accept(packet);
    if (this.#feedback instanceof CreditGranter)
      throw malformed('a plain packet came within an extended stream');
    if (packet.kind === 'inbox') {
      const acknowledger = this.#feedback ?? new Acknowledger(this, this.#host.context.limits.windowBytes);
      this.#feedback = acknowledger.redirect(packet.subject);
    } else if (this.#feedback) {
      this.#feedback.owed++;
    }
    if (this.#missedPackets) throw possibleLoss();
    this.noteProgress();
    this.accept(packet);
  }

  #stream(): SectionAssembler {
    if (this.assembler) return this.assembler;
    this.assembler = new SectionAssembler({
      maxBufferedBytes: this.#host.context.limits.maxBufferedBytes,
      flowControlled: this.#feedback instanceof CreditGranter,
      onRelease: () => this.#release(),
      onAbandon: () =>
        this.fail(new BusError('CANCELLED', 'the stream was cancelled when its sections were left')),
    });
    this.#plan.resolve({ sections: this.assembler.sections });
    return this.assembler;
  }

  #release(): void {
    if (!this.ended && this.#feedback?.release()) this.noteProgress();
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
    if (this.#feedback?.holdsHandler) this.#lastProgress = now;
    if (now < this.#dueAt()) return this.#alarm.set(this.#dueAt(), now);
    this.fail(
      new BusError('TIMEOUT', this.assembler && now >= this.#deadline ? STREAM_EXPIRED : WAIT_EXPIRED),
    );
  }

  #end(error: BusError | undefined, statusCode?: number): void {
    if (this.ended) return;
    this.ended = true;
    const { context, inbox, signals } = this.#host;
    const { terms, trace } = this.#plan;
    this.#alarm.clear();
    if (this.#address) inbox.delete(this.#address);
    if (terms.signal) signals.delete(terms.signal, this);
    if (this.#feedback instanceof CreditGranter) context.ticker.delete(this.#feedback);
    this.#host.ended(this);
    if (trace) requestTracer.end(trace, statusCode, error);
    if (this.assembler) this.assembler.end(error);
    else if (error) this.#plan.reject(error);
  }
}

function possibleLoss(): BusError {
  return new BusError('DATA_LOSS', 'the connection dropped, and a plain stream cannot show what was lost');
}
