import { ChurnMap } from '../../async/churn-map.js';
import { controlSubject, decodeControl } from '../../codec/control.js';
import { decodeRequestAndOffer } from '../../codec/request-decoder.js';
import { BusError, malformed, messageOf, show, StatusError } from '../../errors.js';
import type { Route, Workload } from '../../service/lifecycle.js';
import type { ConnectionState, Message } from '../../transport/connection.js';
import { isSafeReplySubject } from '../../transport/subjects.js';
import type { TransportWatcher } from '../../transport/transport.js';
import type { BusContext } from '../context.js';
import { Exchange } from './exchange.js';
import type { RequestHandler } from '../handler.js';
import { InFlight } from '../../async/in-flight.js';
import type { Queue } from '../options.js';
import { createLogOpener, type LogOpener } from '../packet-log.js';
import { Partition, type PartitionTerms } from './partition.js';

export interface DispatchPlan {
  readonly queue: Queue;
  readonly handler: RequestHandler;
  readonly concurrency: number;
  readonly instance: string;
  /** Hears of every exchange as its answer ends. */
  readonly onEnded: (exchange: Exchange) => void;
}

/** Turns the messages of one service instance into exchanges, and keeps those that are under way. */
export class Dispatcher implements TransportWatcher, Workload {
  readonly context: BusContext;
  readonly queue: Queue;
  readonly instance: string;
  readonly partitions = new Map<number, Partition>();
  openStreams = 0;
  readonly inFlight = new InFlight<Exchange>();
  readonly #byId = new ChurnMap<string, Exchange>();
  readonly #terms: PartitionTerms;
  readonly #onEnded: DispatchPlan['onEnded'];
  readonly #openLog: LogOpener;
  #count = 0;

  constructor(context: BusContext, { queue, handler, concurrency, instance, onEnded }: DispatchPlan) {
    this.context = context;
    this.queue = queue;
    this.instance = instance;
    this.#terms = { queue: queue.name, handler, concurrency, limits: context.limits, backlogBytes: 0 };
    this.#onEnded = onEnded;
    this.#openLog = createLogOpener('handler', context.verbose);
  }

  addPartition(number: number): Partition {
    const partition = new Partition(number, this.#terms);
    this.partitions.set(number, partition);
    return partition;
  }

  /** The subscriptions that bring a partition's requests. */
  requestRoutes(partition: Partition): Route[] {
    const { subject } = partition;
    return [{ subject, queue: subject, onMessage: (message) => this.#receive(partition, message) }];
  }

  /** The subscriptions that bring credit and cancellations. */
  controlRoutes(): Route[] {
    if (!this.context.extended) return [];
    const subjects = [controlSubject(this.queue.name, this.instance), controlSubject(this.queue.name)];
    return subjects.map((subject) => ({ subject, onMessage: ({ data }) => this.#control(data) }));
  }

  ended(exchange: Exchange): void {
    if (exchange.offer) this.#byId.delete(exchange.offer.id);
    this.#onEnded(exchange);
  }

  release(exchange: Exchange): void {
    if (!exchange.underWay) this.inFlight.delete(exchange);
  }

  /** Why no stream can be opened now, if that is so. */
  get streamsFull(): string | undefined {
    const { maxStreams } = this.context.limits;
    return this.openStreams < maxStreams
      ? undefined
      : `the service has maxStreams (${maxStreams}) streams open`;
  }

  get busy(): boolean {
    return this.inFlight.size > 0 || [...this.partitions.values()].some(({ running }) => running > 0);
  }

  idle(): Promise<void> {
    return this.inFlight.emptied();
  }

  /** Ends all that is under way, telling each caller if the connection allows. */
  endAll(reason: BusError): void {
    for (const { responder } of this.inFlight.list()) responder.cutOff(reason);
  }

  tick(): void {
    if (this.inFlight.size === 0) this.context.ticker.delete(this);
    for (const { responder } of this.inFlight.list()) if (!responder.ended) responder.flow?.tick?.();
  }

  stateChanged(state: ConnectionState): void {
    if (state === 'closed') return;
    for (const { responder } of this.inFlight.list()) {
      if (responder.ended) continue;
      if (state === 'connected') responder.connected();
      else responder.flow?.disconnected?.();
    }
  }

  /** Never claims the error: the operator has to hear of it, and the caller cannot be told. */
  publishDenied(subject: string, error: BusError): boolean {
    for (const exchange of this.inFlight.list())
      if (exchange.reply === subject) exchange.responder.abandon(error);
    return false;
  }

  #receive(partition: Partition, { reply, data }: Message): void {
    const { subject } = partition;
    if (!isSafeReplySubject(reply)) {
      const fault = reply ? `${show(reply)} cannot be a reply subject` : 'it has no reply subject';
      throw malformed(`a request on ${subject} was dropped: ${fault}`);
    }
    const log = this.#openLog(subject, reply, this.queue.wire);
    log?.request(data);

    let decoded: Partial<ReturnType<typeof decodeRequestAndOffer>> = {};
    let refusal: StatusError | undefined;
    try {
      decoded = decodeRequestAndOffer(data);
    } catch (error) {
      refusal = new StatusError(400, messageOf(error), { cause: error });
    }
    // An id that is in use would send one exchange's credit to another.
    const offer =
      this.context.extended && decoded.offer && !this.#byId.get(decoded.offer.id) ? decoded.offer : undefined;
    const exchange = new Exchange(this, {
      serial: ++this.#count,
      partition,
      reply,
      request: decoded.request,
      offer,
      data,
      log,
    });
    if (refusal) exchange.responder.fail(refusal);
    else if (this.streamsFull) exchange.refuse(this.streamsFull);
    else partition.submit(exchange);
    this.#track(exchange);
  }

  /** Only after the handler's first go, so that an immediate answer pays for no timer or lookup. */
  #track(exchange: Exchange): void {
    const { responder, offer } = exchange;
    if (exchange.underWay) this.inFlight.add(exchange);
    if (responder.ended) return;
    this.context.ticker.add(this);
    if (offer) this.#byId.set(offer.id, exchange);
    exchange.watchDeadline();
  }

  #control(data: Uint8Array): void {
    const control = decodeControl(data);
    const exchange = control && this.#byId.get(control.id);
    if (!exchange) return;
    exchange.log?.control(data);
    exchange.control(control);
  }
}
