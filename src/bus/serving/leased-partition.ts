import { InFlight } from '../../async/in-flight.js';
import type { PartitionWork } from '../../balance/partition-work.js';
import type { BusError } from '../../errors.js';
import type { Subscription } from '../../transport/transport.js';
import type { Dispatcher } from './dispatcher.js';
import type { Gate, Job, Partition } from './partition.js';
import type { PartitionEndpoints } from './partition-endpoints.js';

export interface LeaseTerms {
  readonly dispatcher: Dispatcher;
  readonly endpoints: PartitionEndpoints;
  /** Whether the lease lets a handler start at this moment. */
  mayStart(): boolean;
  /** The server will not send this instance a partition's requests. */
  refused(error: BusError): void;
  uploadsRefused(error: BusError): void;
}

/** A partition that runs handlers only from `start` until it is paused or cut off, and only while the lease holds. */
export class LeasedPartition implements PartitionWork, Gate {
  readonly listening: Promise<void>;
  readonly #terms: LeaseTerms;
  readonly #partition: Partition;
  readonly #subscriptions: Subscription[];
  /** Until the answer has ended, the handler has settled and its sources have cleaned up. */
  readonly #exchanges = new InFlight<Job>();
  /** Those that the last `pause` aborted, while they are still at work. */
  readonly #aborted = new InFlight<Job>();
  #drained: Promise<unknown> | undefined;
  #cutOffBy: BusError | undefined;

  constructor(number: number, terms: LeaseTerms) {
    const { dispatcher } = terms;
    const { transport } = dispatcher.context;
    this.#terms = terms;
    this.#partition = dispatcher.addPartition(number);
    this.#partition.gate = this;
    let refusal: BusError | undefined;
    this.#subscriptions = dispatcher.requestRoutes(this.#partition).map((route) => {
      const onError = (error: BusError): void => {
        if (route.optional) terms.uploadsRefused(error);
        else terms.refused((refusal = error));
      };
      return transport.subscribe(route.subject, { ...route, onError });
    });
    this.listening = transport.confirm().then(() => refusal && Promise.reject(refusal));
  }

  get busy(): boolean {
    return this.#exchanges.size > 0;
  }

  start(epoch: bigint): void {
    this.#partition.epoch = epoch;
    this.#terms.endpoints.declare(this.#partition);
    this.#partition.resume();
  }

  resume(): void {
    if (this.#partition.backlog > 0) this.#partition.resume();
  }

  pause(reason: BusError): Promise<void> {
    this.#partition.epoch = undefined;
    this.#terms.endpoints.withdraw(this.#partition);
    const started = this.#exchanges.list().filter(({ state }) => state !== 'waiting');
    for (const exchange of started) this.#aborted.add(exchange);
    for (const exchange of started) exchange.cutOff(reason);
    return this.#aborted.emptied();
  }

  async stopListening(): Promise<void> {
    await (this.#drained ??= Promise.all(this.#subscriptions.map((subscription) => subscription.drain())));
  }

  cutOff(reason: BusError): void {
    this.#cutOffBy ??= reason;
    this.#terms.endpoints.withdraw(this.#partition);
    void this.stopListening();
    for (const exchange of this.#exchanges.list()) {
      if (exchange.state === 'waiting') exchange.refuse(reason.message);
      else exchange.cutOff(reason);
    }
  }

  settled(): Promise<void> {
    return this.#exchanges.emptied();
  }

  close(): void {
    this.#terms.dispatcher.partitions.delete(this.#partition.number);
  }

  admit(exchange: Job): 'start' | 'hold' | 'refused' {
    const mayStart = this.mayStart();
    if (this.#cutOffBy) {
      exchange.refuse(this.#cutOffBy.message);
      return 'refused';
    }
    this.#exchanges.add(exchange);
    return mayStart ? 'start' : 'hold';
  }

  mayStart(): boolean {
    return !this.#cutOffBy && this.#terms.mayStart() && this.#partition.epoch !== undefined;
  }

  release(exchange: Job): void {
    if (exchange.atWork) return;
    if (this.#aborted.size > 0) this.#aborted.delete(exchange);
    this.#exchanges.delete(exchange);
  }
}
