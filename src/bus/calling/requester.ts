import { InFlight } from '../../async/in-flight.js';
import { RetryBudget } from '../../async/retry-budget.js';
import { afterWork, expectCalls } from '../../async/scheduler.js';
import { discardUpload } from '../../async/upload-source.js';
import { textOf } from '../../codec/bytes.js';
import { controlSubject } from '../../codec/control.js';
import { NO_CONSUMER } from '../../codec/leading.js';
import { PACKET_TYPE } from '../../codec/packet.js';
import { checkWsid, REQUEST_KEYS, type RequestInput } from '../../codec/request.js';
import { callFailure, checkInteger, checkKeys, toBusError, type BusError } from '../../errors.js';
import { CALL_KEYS, checkRetry, resolveCallOptions, type CallOptions } from '../../transport/call-options.js';
import type { ConnectionState, Message } from '../../transport/connection.js';
import { isSafeReplySubject, uniqueToken } from '../../transport/subjects.js';
import type { TransportWatcher } from '../../transport/transport.js';
import type { CallOwner } from '../call-owner.js';
import type { BusContext } from '../context.js';
import { queueNamed } from '../options.js';
import { createLogOpener, type LogOpener } from '../packet-log.js';
import { partitionOf } from '../partitions.js';
import type { Result } from '../result.js';
import { requestTracer } from '../tracing.js';
import { LEADING_MARK } from './attempt.js';
import { Call, type CallPlan } from './call.js';
import type { CallingSide } from './calling-side.js';
import { Inbox } from './inbox.js';
import { InstanceWatch } from './instance-watch.js';
import { OutgoingRequest } from './outgoing-request.js';
import { PeerNotes } from './peer-notes.js';
import { Prober, rolls } from './prober.js';

const OPTION_KEYS = [...CALL_KEYS, 'retry'];

/** Starts calls, and passes the connection's events on to those under way. */
export class Requester implements CallingSide, TransportWatcher {
  readonly context: BusContext;
  readonly inbox: Inbox;
  readonly openLog: LogOpener;
  readonly calls = new InFlight<Call>();
  readonly prober: Prober;
  readonly instances: InstanceWatch;
  readonly peers = new PeerNotes();
  readonly retryBudget = new RetryBudget();
  /** By control subject: the exchanges whose handlers are yet to hear that their last frame has arrived. */
  readonly #unconfirmed = new Map<string, string[]>();
  readonly #idPrefix = uniqueToken();
  #count = 0;

  constructor(context: BusContext) {
    this.context = context;
    this.inbox = new Inbox(context.transport, (message) => this.#turnAway(message));
    this.prober = new Prober(context.transport, this.inbox);
    this.instances = new InstanceWatch(context.transport, this.inbox);
    this.openLog = createLogOpener('requester', context.verbose);
    context.transport.watch(this);
  }

  /** @param checkOpen Throws if the bus takes no more calls. */
  send(
    request: RequestInput,
    options: number | CallOptions | undefined,
    owner: CallOwner | undefined,
    checkOpen: (admitted?: boolean) => void,
  ): Promise<Result> {
    return new Promise((resolve, reject) => {
      const id = this.nextId();
      let call: Call;
      try {
        checkOpen(owner?.admitted);
        call = new Call(this, this.#plan(id, request, options, owner, resolve, reject));
      } catch (error) {
        discardUpload(request?.upload);
        throw error;
      }
      this.calls.add(call);
      this.context.ticker.add(this);
      expectCalls();
      call.start(id);
    });
  }

  #plan(
    id: string,
    given: RequestInput,
    options: number | CallOptions | undefined,
    owner: CallOwner | undefined,
    resolve: CallPlan['resolve'],
    reject: CallPlan['reject'],
  ): CallPlan {
    if (!owner) checkKeys(given, 'a request', REQUEST_KEYS);
    const queue = queueNamed(this.context.queues, given.queueId);
    const partition =
      given.partitionNumber === undefined
        ? partitionOf(checkWsid(given.wsid ?? 0), queue.partitions)
        : checkInteger(given.partitionNumber, 'partitionNumber', 0, queue.partitions - 1);
    const terms = resolveCallOptions(options, OPTION_KEYS);
    const own = typeof options === 'object' ? options.retry : undefined;
    const retry = own === undefined ? this.context.retry : checkRetry(own);
    const trace = requestTracer.active
      ? requestTracer.start(queue.name, partition, { ...given }, owner === undefined)
      : undefined;
    const { resource = '' } = given;
    try {
      const first = { id, timeout: terms.timeout };
      const prefersFrames = (): boolean => this.peers.prefersFrames(queue.name);
      const request = new OutgoingRequest(
        this.context,
        trace?.request ?? given,
        partition,
        first,
        prefersFrames,
      );
      return { queue, partition, resource, request, terms, retry, owner, trace, resolve, reject };
    } catch (thrown) {
      const facts = { subject: queue.name + partition, queue: queue.name, partition, resource };
      const error = callFailure(toBusError(thrown, 'INVALID_ARGUMENT'), facts, performance.now());
      if (trace) requestTracer.end(trace, undefined, error);
      throw error;
    }
  }

  callEnded(call: Call): void {
    this.calls.delete(call);
  }

  nextId(): string {
    return this.#idPrefix + ++this.#count;
  }

  tokenOf(id: string): string {
    return id.slice(this.#idPrefix.length);
  }

  /** Answers that end together share a message, and a write with the next requests. */
  confirm(subject: string, id: string): void {
    if (this.#unconfirmed.size === 0) afterWork(() => this.#sendConfirmations());
    const ids = this.#unconfirmed.get(subject);
    if (ids) ids.push(id);
    else this.#unconfirmed.set(subject, [id]);
  }

  tick(linkClear: boolean): void {
    if (this.calls.size === 0) this.context.ticker.delete(this);
    for (const call of this.calls.list()) call.tick(linkClear);
  }

  failAll(error: BusError): void {
    for (const call of this.calls.list()) call.fail(error);
    this.#sendConfirmations();
    this.instances.clear();
    this.inbox.retire();
  }

  stateChanged(state: ConnectionState, error: BusError | undefined): void {
    if (error) return this.failAll(error);
    for (const call of this.calls.list()) {
      for (const attempt of call.attempts) {
        if (call.ended) break;
        if (state === 'connected') attempt.connected();
        else attempt.mayHaveMissed();
      }
    }
  }

  /** A call can do without its probes, so their denial is claimed and fails nothing. */
  publishDenied(subject: string, error: BusError): boolean {
    const denied = this.calls
      .list()
      .filter((call) => call.attempts.some((attempt) => attempt.needs(subject)));
    for (const call of denied) if (!call.sendWhole(call.attempts[0]!)) call.end(error);
    return (
      denied.length > 0 || [...this.context.queues.keys()].some((queue) => subject === controlSubject(queue))
    );
  }

  #sendConfirmations(): void {
    const { transport } = this.context;
    for (const [subject, ids] of this.#unconfirmed)
      for (const message of rolls('done', ids, transport.maxPayload)) transport.notify(subject, message);
    this.#unconfirmed.clear();
  }

  /** A leading handler that starts to stream after its call has ended can still be told so. */
  #turnAway({ subject, data }: Message): void {
    if (data[0] !== PACKET_TYPE.inbox || !subject.endsWith(LEADING_MARK)) return;
    const controlInbox = textOf(data.subarray(1));
    if (isSafeReplySubject(controlInbox))
      this.context.transport.notify(controlInbox, Uint8Array.of(NO_CONSUMER));
  }
}
