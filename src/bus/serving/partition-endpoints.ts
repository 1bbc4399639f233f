import { freezeMetadata } from '../../service/names.js';
import type { ServiceInstance } from '../../service/service-instance.js';
import type { Tally } from '../../service/tally.js';
import type { Exchange } from './exchange.js';
import type { Partition } from './partition.js';

/** A text as the name of a service or an endpoint. */
export function plainName(text: string): string {
  return text.replace(/[^\w-]/g, '_');
}

/** Lists each partition as an endpoint of the service, and keeps its statistics. */
export class PartitionEndpoints {
  readonly #instance: ServiceInstance;
  readonly #tallies = new Map<Partition, Tally>();

  constructor(instance: ServiceInstance) {
    this.#instance = instance;
  }

  declare(partition: Partition): void {
    const { number, subject } = partition;
    const metadata = freezeMetadata({ 'ibus.partition': String(number) });
    const info = { name: plainName(subject), subject, queue_group: subject, metadata };
    this.#tallies.set(partition, this.#instance.declareEndpoint(info));
  }

  withdraw(partition: Partition): void {
    const tally = this.#tallies.get(partition);
    if (tally) this.#instance.withdrawEndpoint(tally);
    this.#tallies.delete(partition);
  }

  count({ partition, receivedAt, ending }: Exchange): void {
    const failure = ending?.failure;
    const tally = this.#tallies.get(partition);
    tally?.count(performance.now() - receivedAt);
    // A caller may leave when it has read enough; that is no fault of the service.
    if (failure && failure.code !== 'NO_CONSUMER') tally?.countError(failure.message);
  }
}
