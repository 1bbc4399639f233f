import { textOf } from '../../codec/bytes.js';
import { NO_CONSUMER } from '../../codec/leading.js';
import { PACKET_TYPE } from '../../codec/packet.js';
import { draftRequest } from '../../codec/request-encoder.js';
import { checkWsid, REQUEST_KEYS, type RequestInput } from '../../codec/request.js';
import { BusError, checkInteger, checkKeys } from '../../errors.js';
import type { ConnectionState, Message } from '../../transport/connection.js';
import { isSafeReplySubject, uniqueToken } from '../../transport/subjects.js';
import type { TransportWatcher } from '../../transport/transport.js';
import { resolveCallOptions, type CallOptions } from '../../transport/call-options.js';
import { Call } from './call.js';
import type { BusContext } from '../context.js';
import { InFlight } from '../../async/in-flight.js';
import { Inbox } from './inbox.js';
import { queueNamed } from '../options.js';
import { createLogOpener, type LogOpener } from '../packet-log.js';
import { partitionOf } from '../partitions.js';
import type { Result } from '../result.js';
import type { SignalWatch } from '../../async/signal-watch.js';
import { requestTracer } from '../tracing.js';

/** Ends the reply subject of a call on the leading wire, to recognise its packets after it has ended. */
const LEADING_MARK = 'L';

/** Starts calls, and passes the connection's events on to those under way. */
export class Requester implements TransportWatcher {
  readonly context: BusContext;
  readonly inbox: Inbox;
  readonly signals: SignalWatch;
  readonly openLog: LogOpener;
  readonly calls = new InFlight<Call>();
  readonly #idPrefix = uniqueToken();
  #count = 0;

  constructor(context: BusContext) {
    this.context = context;
    this.signals = context.transport.signals;
    this.inbox = new Inbox(context.transport, (message) => this.#turnAway(message));
    this.openLog = createLogOpener('requester', context.verbose);
    context.transport.watch(this);
  }

  send(request: RequestInput, options: number | CallOptions | undefined): Promise<Result> {
    return new Promise((resolve, reject) => {
      checkKeys(request, 'a request', REQUEST_KEYS);
      const queue = queueNamed(this.context.queues, request.queueId);
      const partition =
        request.partitionNumber === undefined
          ? partitionOf(checkWsid(request.wsid ?? 0), queue.partitions)
          : checkInteger(request.partitionNumber, 'partitionNumber', 0, queue.partitions - 1);
      const terms = resolveCallOptions(options);

      const trace = requestTracer.active
        ? requestTracer.start(queue.name, partition, { ...request })
        : undefined;
      let draft: string;
      try {
        draft = draftRequest(trace?.request ?? request, partition);
      } catch (error) {
        if (trace) requestTracer.end(trace, undefined, error);
        throw error;
      }
      const serial = String(++this.#count);
      const call = new Call(this, {
        queue,
        subject: queue.name + partition,
        token: queue.wire === 'leading' ? serial + LEADING_MARK : serial,
        id: this.context.extended ? this.#idPrefix + serial : undefined,
        draft,
        terms,
        trace,
        resolve,
        reject,
      });
      this.calls.add(call);
      this.context.ticker.add(this);
      call.start();
    });
  }

  tick(): void {
    if (this.calls.size === 0) this.context.ticker.delete(this);
    for (const call of this.calls.list()) if (!call.ended) call.tick();
  }

  failAll(error: BusError): void {
    for (const call of this.calls.list()) call.fail(error);
    this.inbox.retire();
  }

  stateChanged(state: ConnectionState, error: BusError | undefined): void {
    if (error) return this.failAll(error);
    for (const call of this.calls.list()) {
      if (call.ended) continue;
      if (state === 'connected') call.connected();
      else call.disconnected();
    }
  }

  publishDenied(subject: string, error: BusError): boolean {
    return this.calls.list().filter((call) => call.publishDenied(subject, error)).length > 0;
  }

  /** A leading handler that starts to stream after its call has ended can still be told so. */
  #turnAway({ subject, data }: Message): void {
    if (data[0] !== PACKET_TYPE.inbox || !subject.endsWith(LEADING_MARK)) return;
    const controlInbox = textOf(data.subarray(1));
    if (isSafeReplySubject(controlInbox))
      this.context.transport.notify(controlInbox, Uint8Array.of(NO_CONSUMER));
  }
}
