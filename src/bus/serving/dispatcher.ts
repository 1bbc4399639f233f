import { InFlight } from '../../async/in-flight.js';
import { Room } from '../../async/line.js';
import { expectCalls } from '../../async/scheduler.js';
import { nextTurn } from '../../async/turns.js';
import { uploadSubject } from '../../codec/control.js';
import { decodeRequestAndOffer } from '../../codec/request-decoder.js';
import type { Request } from '../../codec/request.js';
import { BusError, malformed, messageOf, show, StatusError, tooLarge } from '../../errors.js';
import type { Route, Workload } from '../../service/lifecycle.js';
import type { ConnectionState, Message } from '../../transport/connection.js';
import { isSafeReplySubject } from '../../transport/subjects.js';
import type { TransportWatcher } from '../../transport/transport.js';
import type { BusContext } from '../context.js';
import type { RequestHandler } from '../handler.js';
import type { Queue } from '../options.js';
import { createLogOpener, type LogOpener } from '../packet-log.js';
import { BodyBudget } from './body-budget.js';
import { ControlRouter } from './control-router.js';
import { isSent } from './exchange-state.js';
import { Exchange, type ExchangeHost } from './exchange.js';
import { Context, createSender } from './handler-tools.js';
import { Partition, type PartitionTerms } from './partition.js';

export interface DispatchPlan {
  readonly queue: Queue;
  readonly handler: RequestHandler;
  readonly concurrency: number;
  readonly uploads: boolean;
  readonly instance: string;
  readonly answered: ExchangeHost['answered'];
}

/** Turns the messages of one service instance into exchanges, and keeps those that are under way. */
export class Dispatcher implements ExchangeHost, TransportWatcher, Workload {
  readonly context: BusContext;
  readonly queue: Queue;
  readonly instance: string;
  readonly partitions = new Map<number, Partition>();
  openStreams = 0;
  readonly inFlight = new InFlight<Exchange>();
  readonly #controls: ControlRouter;
  readonly bodies: BodyBudget;
  readonly #terms: PartitionTerms;
  readonly #handler: RequestHandler;
  readonly answered: ExchangeHost['answered'];
  readonly #takesUploads: boolean;
  readonly #openLog: LogOpener;
  readonly #unwatched: Exchange[] = [];
  #count = 0;

  constructor(
    context: BusContext,
    { queue, handler, concurrency, uploads, instance, answered }: DispatchPlan,
  ) {
    this.context = context;
    this.queue = queue;
    this.instance = instance;
    this.#takesUploads = uploads && context.extended;
    const { maxBacklog, maxBufferedBytes } = context.limits;
    this.#terms = { queue: queue.name, concurrency, maxBacklog, room: new Room(maxBufferedBytes) };
    this.#controls = new ControlRouter(context.transport, instance, () => context.ticker.add(this));
    this.bodies = new BodyBudget(maxBufferedBytes);
    this.answered = answered;
    this.#handler = handler;
    this.#openLog = createLogOpener('handler', context.verbose);
  }

  addPartition(number: number): Partition {
    const partition = new Partition(number, this.#terms);
    this.partitions.set(number, partition);
    return partition;
  }

  /** The subscriptions that bring a partition's requests. Without the optional one, it takes no uploads. */
  requestRoutes(partition: Partition): (Route & { optional?: boolean })[] {
    const { subject } = partition;
    const route = (followed: boolean): Route => ({
      subject: followed ? uploadSubject(this.queue.name, partition.number) : subject,
      queue: subject,
      onMessage: (message) => this.#receive(partition, message, followed),
    });
    return this.#takesUploads ? [route(false), { ...route(true), optional: true }] : [route(false)];
  }

  /** The subscriptions that bring credit, cancellations and uploads. */
  controlRoutes(): Route[] {
    return this.context.extended ? this.#controls.routes(this.queue.name) : [];
  }

  callHandler(exchange: Exchange): void | Promise<void> {
    const handler = this.#handler;
    return handler(new Context(exchange), createSender(exchange), exchange.request as Request);
  }

  hasLostCaller(id: string): boolean {
    return this.#controls.hasLost(id);
  }

  release(exchange: Exchange): void {
    this.#controls.delete(exchange);
    if (!exchange.underWay) this.inFlight.delete(exchange);
  }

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
    for (const exchange of this.inFlight.list()) exchange.cutOff(reason);
  }

  tick(linkClear: boolean): void {
    if (!this.#controls.tick(linkClear) && this.inFlight.size === 0) this.context.ticker.delete(this);
    for (const exchange of this.inFlight.list()) exchange.tick(linkClear);
  }

  stateChanged(state: ConnectionState): void {
    if (state === 'closed') return;
    for (const exchange of this.inFlight.list()) {
      if (state === 'connected') exchange.connected();
      else exchange.disconnected();
    }
  }

  /** Never claims the error: the operator has to hear of it, and the caller cannot be told. */
  publishDenied(subject: string, error: BusError): boolean {
    for (const exchange of this.inFlight.list()) if (exchange.reply === subject) exchange.abandon(error);
    return false;
  }

  /** @param followed Whether it came on the subject for requests that a body or an upload follows. */
  #receive(partition: Partition, { reply, data }: Message, followed: boolean): void {
    const { subject } = partition;
    if (!isSafeReplySubject(reply)) {
      const fault = reply ? `${show(reply)} cannot be a reply subject` : 'it has no reply subject';
      throw malformed(`a request on ${subject} was dropped: ${fault}`);
    }
    const log = this.#openLog(subject, reply, this.queue.wire);
    log?.request(data);
    expectCalls();

    let decoded: Partial<ReturnType<typeof decodeRequestAndOffer>> = {};
    let refusal: StatusError | undefined;
    try {
      decoded = decodeRequestAndOffer(data);
    } catch (error) {
      refusal = new StatusError(400, messageOf(error), { cause: error });
    }
    if (followed && !decoded.offer?.follows)
      refusal ??= new StatusError(400, 'the request lacks an offer that says what follows it');
    let offer = this.context.extended ? decoded.offer : undefined;
    if (offer?.follows && !this.#takesUploads)
      refusal ??= new StatusError(400, 'the service takes no uploads or large bodies: it has uploads: false');
    if (offer && this.#controls.knows(offer.id)) {
      // In version 2 it is a repeat. Before, it would send one exchange's credit to another.
      if (offer.version > 1) return;
      offer = undefined;
    }
    const exchange = new Exchange(this, {
      serial: ++this.#count,
      partition,
      reply,
      request: decoded.request,
      offer,
      log,
    });
    const { maxBufferedBytes } = this.context.limits;
    const bodyBytes = offer?.follows?.bodyBytes ?? 0;
    if (refusal) exchange.fail(refusal);
    else if (bodyBytes > maxBufferedBytes)
      exchange.reject(tooLarge('a body', bodyBytes, maxBufferedBytes, "the service's maxBufferedBytes"));
    else if (this.streamsFull) exchange.refuse(this.streamsFull);
    else partition.submit(exchange, data);
    this.#track(exchange);
  }

  /** Only after the handler's first go, so that an immediate answer pays for no timer or lookup. */
  #track(exchange: Exchange): void {
    if (exchange.underWay) this.inFlight.add(exchange);
    if (!exchange.open) return;
    this.context.ticker.add(this);
    if (exchange.offer) this.#controls.add(exchange, exchange.offer.id);
    if (!isSent(exchange.state) && this.#unwatched.push(exchange) === 1) nextTurn(this.#watchDeadlines);
  }

  /** Most requests that wait are answered within the turn, and so need no timer either. */
  readonly #watchDeadlines = (): void => {
    for (const exchange of this.#unwatched.splice(0)) exchange.watchDeadline();
  };
}
