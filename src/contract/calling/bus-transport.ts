import type { Bus } from '../../bus/bus.js';
import { OWNED_CALLS, type OwnedCalls } from '../../bus/call-owner.js';
import { partitionOf } from '../../bus/partitions.js';
import { invalid, show } from '../../errors.js';
import type { Contract } from '../contract.js';
import { BusAttempt } from './bus-attempt.js';
import { unwatchedCalls, type Transport } from './transport.js';

/** With another number of partitions, a key's calls would go to the wrong one, or to one that nobody serves. */
export function checkBus(bus: Bus, { queue, partitions }: Contract): void {
  if (typeof bus?.sendRequest2 !== 'function')
    throw invalid(`the first argument must be a bus, from await createBus(…), not ${show(bus)}`);
  const advice = "give createBus the contract's queues";
  if (!Object.hasOwn(bus.queues, queue)) throw invalid(`unknown queue ${show(queue)}; ${advice}`);
  if (bus.queues[queue] !== partitions)
    throw invalid(
      `queue ${queue} has ${bus.queues[queue]} partitions on the bus and ${partitions} in its contract; ${advice}`,
    );
}

/** @param takesTables False for a reader that needs each item as it was written. */
export function busTransport(bus: Bus, contract: Contract, takesTables = true): Transport {
  checkBus(bus, contract);
  const calls = (bus as { [OWNED_CALLS]?: OwnedCalls })[OWNED_CALLS];
  const route = { bus, queue: contract.queue, takesTables, knowsOwners: calls !== undefined };
  return {
    calls: calls ?? unwatchedCalls(),
    partitionOf: ({ wsid = 0 }) => partitionOf(wsid, contract.partitions),
    start: (call, terms) => new BusAttempt(route, call, terms),
  };
}
