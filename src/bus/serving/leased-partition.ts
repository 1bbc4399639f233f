import { deferred, READY, type Deferred } from '../../async/promises.js';
import type { PartitionWork } from '../../balance/tenure.js';
import type { BusError } from '../../errors.js';
import type { Subscription } from '../../transport/transport.js';
import type { Dispatcher } from './dispatcher.js';
import type { Gate, Job, Partition } from './partition.js';
import type { PartitionEndpoints } from './partition-endpoints.js';

export interface LeaseTerms {
  readonly dispatcher: Dispatcher;
  readonly endpoints: PartitionEndpoints;
  checkLease(): boolean;
  /** The server will not send this instance a partition's requests. */
  refused(error: BusError): void;
  uploadsRefused(error: BusError): void;
}

/** A partition that runs handlers only from `start` until it is cut off, and only while the lease holds. */
export class LeasedPartition implements PartitionWork, Gate {
  readonly listening: Promise<void>;
  readonly #terms: LeaseTerms;
  readonly #partition: Partition;
  readonly #subscriptions: Subscription[];
  /** Until the answer has ended, the handler has settled and its sources have cleaned up. */
  readonly #exchanges = new Set<Job>();
  #settled: Deferred | undefined;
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

  async stopListening(): Promise<void> {
    await (this.#drained ??= Promise.all(this.#subscriptions.map((subscription) => subscription.drain())));
  }

  cutOff(reason: BusError): void {
    this.#cutOffBy ??= reason;
    this.#terms.endpoints.withdraw(this.#partition);
    void this.stopListening();
    for (const exchange of [...this.#exchanges]) {
      if (exchange.state === 'waiting') exchange.refuse(reason.message);
      else exchange.cutOff(reason);
    }
  }

  settled(): Promise<void> {
    return this.busy ? (this.#settled ??= deferred()).promise : READY;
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
    return !this.#cutOffBy && this.#terms.checkLease() && this.#partition.epoch !== undefined;
  }

  release(exchange: Job): void {
    if (exchange.atWork) return;
    this.#exchanges.delete(exchange);
    if (this.busy) return;
    this.#settled?.resolve();
    this.#settled = undefined;
  }
}
