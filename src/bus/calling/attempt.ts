import { ignore } from '../../async/promises.js';
import { asBuffer } from '../../codec/bytes.js';
import {
  controlSubject,
  decodeUploadReceipt,
  encodeControl,
  isUploadReceipt,
  uploadSubject,
} from '../../codec/control.js';
import type { Failure, FrameRecord } from '../../codec/frame.js';
import type { ResponsePacket } from '../../codec/packet.js';
import { BusError, malformed, messageOf, reachOf, toBusError } from '../../errors.js';
import type { FlowReceiver, ReceiverPort } from '../../flow/receiver.js';
import { TICKS_PER_HEARTBEAT } from '../../flow/ticker.js';
import { SectionAssembler } from '../../sections/section-assembler.js';
import { DEFAULT_TIMEOUT_MS } from '../../transport/call-options.js';
import type { Message } from '../../transport/connection.js';
import { isNoResponders } from '../../transport/headers.js';
import type { ExchangeLog } from '../packet-log.js';
import { reachOfRefusal } from '../retry-mark.js';
import type { AttemptOwner } from './attempt-owner.js';
import type { Address, Recipient } from './inbox.js';
import { openReceiver } from './open-receiver.js';
import { requestTooLarge } from './outgoing-request.js';
import type { EarlyProbe } from './prober.js';
import { UploadFlow, type UploadPlan } from './upload-flow.js';
import type { Upload } from './upload.js';
import { Whereabouts } from './whereabouts.js';

/** Ends the reply subject of a call on the leading wire, to recognise its packets after it has ended. */
export const LEADING_MARK = 'L';

/** One publication of a call's request, and all that comes back to it. It owns the inbox entry and the flows. */
export class Attempt implements Recipient, ReceiverPort {
  readonly call: AttemptOwner<Attempt>;
  readonly id: string;
  sink: SectionAssembler | undefined;
  /** Whether the answer is over. An upload may go on after it. */
  ended = false;
  log: ExchangeLog | undefined;
  /** Set once the request has been published. */
  #address: Address | undefined;
  #receiver: FlowReceiver | undefined;
  #upload: UploadFlow | undefined;
  #whereabouts: Whereabouts | undefined;
  #earlyProbe: EarlyProbe | undefined;
  #headers: Headers | undefined;
  #message: Message | undefined;
  #interrupted = false;
  /** The control subject of the instance that is being watched for it. */
  #watched: string | undefined;
  #countsAsStream = false;
  #ticks = 0;

  constructor(call: AttemptOwner<Attempt>, id: string) {
    this.call = call;
    this.id = id;
  }

  /** Whether its peer has heartbeats or answers probes, and so would be missed if it died. */
  get showsLife(): boolean {
    if (this.#receiver) return this.#receiver.flowControlled;
    return this.#upload !== undefined || (this.#isClaimed && this.call.side.context.transport.connected);
  }

  /** Whether nobody shows that they have it, and it is not likely to be waiting at a peer that never shows that. */
  get seemsLost(): boolean {
    if (!this.#address || this.#receiver || this.#upload || this.#isClaimed) return false;
    const { side, subject } = this.call;
    if (this.#interrupted) return true;
    return !this.#whereabouts?.nobodyTakesProbes && !side.peers.mayBeInBacklog(subject, this.#ticks);
  }

  get #isClaimed(): boolean {
    return this.#whereabouts?.instance !== undefined;
  }

  /** Whether the handler is waiting for our reader. */
  get holdsHandler(): boolean {
    return !this.ended && this.#receiver?.holdsSender === true;
  }

  /** While the connection is down the request would be lost, so it waits for `connected`. */
  publish(now: number): void {
    const { call, id } = this;
    const { context, inbox, openLog } = call.side;
    const { transport } = context;
    const remainingMs = call.offeredDeadline - now;
    const bytes = call.request.seal(id, remainingMs);
    if (bytes.length > transport.maxPayload)
      return call.end(requestTooLarge(bytes.length, transport.maxPayload));
    if (!transport.connected) return;
    try {
      this.#address = inbox.add(
        call.side.tokenOf(id) + (call.queue.wire === 'leading' ? LEADING_MARK : ''),
        this,
      );
      this.log = openLog(call.subject, this.#address.subject, call.queue.wire);
      this.log?.request(bytes);
      transport.publish(this.#subject, bytes, this.#address.subject);
      if (remainingMs > DEFAULT_TIMEOUT_MS + 1 || call.movesOn)
        call.side.prober.askEarly((this.#earlyProbe = { attempt: this }));
    } catch (error) {
      call.end(toBusError(error, 'CLOSED'));
    }
  }

  receive(message: Message): void {
    const { call } = this;
    const { data } = message;
    try {
      if (data.length === 0 && isNoResponders(message)) return call.unserved(this);
      this.log?.answer(data);
      if (call.request.upload && isUploadReceipt(call.queue.wire, data)) return this.#takeUploadReceipt(data);
      // The handler has not heard that its answer is here, and waits for that to decline the upload.
      if (this.ended) return this.#confirmEnd();
      this.#message = message;
      if (this.#receiver) this.#receiver.receive(data);
      else this.#receiveFirst(data);
    } catch (error) {
      this.fail(toBusError(error, 'MALFORMED'));
    } finally {
      this.#message = undefined;
    }
  }

  /** Takes the next packet or record of the answer, in order. The first decides what kind it is. */
  accept(record: FrameRecord): void {
    switch (record.kind) {
      case 'headers':
        return this.#takeHeaders(record.headers);
      case 'response':
        return this.sink ? undefined : this.#takeResponse(record);
      case 'refusal':
      case 'failure':
        return this.#takeFailure(
          new BusError(record.code, record.message, {
            status: record.status,
            ofRequest: this.#refusesBody(record),
          }),
          record.kind === 'failure',
        );
      case 'close':
        this.#stream();
        return this.#endAnswer(record.error === '' ? undefined : new BusError('REMOTE', record.error));
      case 'inbox':
        return void this.#stream();
      case 'element':
        return this.#stream().element(record.name ?? '', asBuffer(record.data), 0, record.data.length);
      default:
        return this.#stream().section(record);
    }
  }

  noteProgress(): void {
    this.call.noteProgress();
  }

  notify(subject: string, message: Uint8Array, mustArrive = false): void {
    const { transport } = this.call.side.context;
    this.log?.control(message);
    if (mustArrive && !transport.closedError) transport.publishOnceConnected(subject, message);
    else transport.notify(subject, message);
  }

  /** Something has gone wrong on our side, or on the way. */
  fail(error: BusError): void {
    this.cancel();
    this.call.attemptFailed(this, error, reachOf(error.code));
  }

  /** Tells the handler to stop, if there is a way to. */
  cancel(): void {
    const { call, id } = this;
    // A first message that made no sense has not shown which wire the handler speaks.
    const knowsWire = this.sink !== undefined || this.#receiver?.subject !== undefined;
    if (knowsWire && !this.ended) return this.#receiver?.cancel();
    const hasExpired = !this.ended && performance.now() >= call.offeredDeadline;
    if (!call.side.context.extended || !this.#address || hasExpired) return;
    const subject = controlSubject(call.queue.name, this.#upload?.instance ?? this.#whereabouts?.instance);
    this.notify(subject, encodeControl({ kind: 'cancel', consumed: 0, id }), true);
  }

  /** Lets go of all it holds. It says nothing more to its call. */
  release(): void {
    this.ended = true;
    if (this.#address) this.call.side.inbox.delete(this.#address);
    this.#address = undefined;
    if (this.#earlyProbe) this.#earlyProbe.attempt = undefined;
    if (this.#watched) this.call.side.instances.delete(this.#watched, this);
    if (this.#countsAsStream) this.call.side.peers.countStream(this.call.queue.name, -1);
    this.#countsAsStream = false;
    this.#upload?.shut();
    this.#stopProbing();
  }

  tick(linkClear: boolean): void {
    this.#upload?.tick(linkClear);
    if (!this.#address) return;
    if (this.#receiver && !this.ended) return this.#receiver.tick?.(linkClear);
    if (this.#whereabouts?.disowned && this.ended) return this.#uploaded();
    // No probe goes out, so no reply can be missed.
    if (!this.call.side.context.transport.connected) return;
    const loss = this.#whereabouts?.tick(linkClear, this.call.givesUpOnSilence);
    if (loss) this.fail(loss);
    else if (++this.#ticks % TICKS_PER_HEARTBEAT === 0 || this.#whereabouts?.disowned) this.probe();
  }

  connected(): void {
    if (!this.#address) return this.publish(performance.now());
    this.#upload?.connected();
    if (!this.ended) this.#receiver?.connected?.();
  }

  mayHaveMissed(): void {
    this.#interrupted = this.#address !== undefined;
    if (!this.ended) this.#receiver?.disconnected?.();
  }

  /** Whether a publish to this subject is one that it cannot do without. */
  needs(subject: string): boolean {
    return (
      subject === (this.#receiver ? this.#receiver.subject : this.#subject) ||
      subject === this.#upload?.subject
    );
  }

  /** The handler has all of the upload that it wants. */
  #uploaded(): void {
    if (this.ended) this.call.end(undefined);
  }

  get #subject(): string {
    const { request, queue, partition, subject } = this.call;
    return request.upload ? uploadSubject(queue.name, partition) : subject;
  }

  #takeUploadReceipt(message: Uint8Array): void {
    const word = decodeUploadReceipt(message);
    if (word.receipt.kind === 'cancel') return this.#upload ? this.#upload.finish() : this.#uploaded();
    if (this.#upload) return this.#upload.flow.control?.(word.receipt);
    const { call } = this;
    call.commit(this);
    call.side.peers.tookUpload(call.subject);
    const plan: UploadPlan = {
      context: call.side.context,
      queue: call.queue.name,
      upload: call.request.upload as Upload,
      notify: (subject, frame) => this.notify(subject, frame),
      progressed: () => call.noteUploadProgress(),
      repaired: () => call.repaired(),
      finished: () => this.#uploaded(),
      broke: (error) => this.fail(error),
      sourceFailed: (error) => call.fail(error),
    };
    this.#upload = new UploadFlow(plan, word);
  }

  #receiveFirst(data: Uint8Array): void {
    const { side, queue, subject } = this.call;
    if (this.#ticks > TICKS_PER_HEARTBEAT && !this.#isClaimed)
      side.peers.answeredSlowly(subject, this.#ticks);
    const receiver = (this.#receiver = openReceiver(this, side.context, queue, data, this.#interrupted));
    receiver.receive(data);
    if (this.ended) return;
    this.#stopProbing();
    if (receiver.instance !== undefined) this.#claimedBy(receiver.instance);
    this.#countsAsStream = receiver.repairs;
    if (receiver.repairs) side.peers.countStream(queue.name, 1);
  }

  #claimedBy(instance: string): void {
    const { call } = this;
    call.claimed();
    if (call.movesOn)
      call.side.instances.add((this.#watched = controlSubject(call.queue.name, instance)), this);
  }

  probe(): void {
    const { side, queue } = this.call;
    const isAnswering = this.#receiver !== undefined && !this.ended;
    if (side.context.extended && this.#address && !isAnswering)
      side.prober.ask(
        (this.#whereabouts ??= new Whereabouts(this.id, queue.name, (instance) => this.#claimedBy(instance))),
      );
  }

  #stopProbing(): void {
    if (this.#whereabouts) this.call.side.prober.forget(this.#whereabouts);
    this.#whereabouts = undefined;
  }

  #takeHeaders(headers: [string, string][]): void {
    try {
      this.#headers = new Headers(headers);
    } catch (error) {
      throw malformed(`the answer has bad headers: ${messageOf(error)}`, error);
    }
  }

  #takeResponse(response: ResponsePacket): void {
    const reach = response.statusCode === 503 ? reachOfRefusal(this.#message) : 'answered';
    if (reach !== 'answered') return this.call.attemptFailed(this, response, reach);
    this.call.deliver(this, response, this.#headers);
    this.#endAnswer(undefined);
  }

  /** A service refuses a body that is too large before it asks for any of it. */
  #refusesBody({ code }: Failure): boolean {
    return code === 'TOO_LARGE' && !this.#upload && (this.call.request.upload?.body.length ?? 0) > 0;
  }

  #takeFailure(error: BusError, closesStream: boolean): void {
    const reach = reachOf(error.code);
    if (this.call.mayRetry(reach)) {
      this.#confirmEnd();
      // Only an instance that had the request can have failed it.
      this.call.claimed();
      return this.call.attemptFailed(this, error, reach);
    }
    if (closesStream) this.#stream();
    this.#endAnswer(error);
  }

  #stream(): SectionAssembler {
    if (this.sink) return this.sink;
    this.sink = new SectionAssembler({
      maxBufferedBytes: this.call.side.context.limits.maxBufferedBytes,
      flowControlled: this.#receiver?.flowControlled ?? false,
      onRelease: () => this.ended || this.#receiver?.release(),
      onAbandon: () =>
        this.call.fail(new BusError('CANCELLED', 'the stream was cancelled when its sections were left')),
    });
    this.call.deliver(this, this.sink, this.#headers);
    return this.sink;
  }

  #confirmEnd(): void {
    if (this.#receiver?.repairs) this.call.side.confirm(this.#receiver.subject as string, this.id);
  }

  /** A handler may answer first and read its upload later, so then the call goes on until it has, or never will. */
  #endAnswer(error: BusError | undefined): void {
    this.#confirmEnd();
    const instance = this.#receiver?.instance;
    const uploading = this.call.request.upload?.hasSource && !this.#upload?.flow.isShut;
    if (error || !uploading || instance === undefined) {
      if (error && this.#upload) this.cancel();
      return this.call.end(error);
    }
    this.ended = true;
    this.sink?.end();
    this.#stopProbing();
    this.#whereabouts = new Whereabouts(this.id, this.call.queue.name, ignore);
    this.#whereabouts.claim(instance);
  }
}
