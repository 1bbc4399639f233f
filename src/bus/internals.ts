import type { InFlight } from '../async/in-flight.js';
import { invalid } from '../errors.js';
import type { Lifecycle } from '../service/lifecycle.js';
import type { Bus } from './bus.js';
import type { Failable } from './call-owner.js';
import type { BusContext } from './context.js';
import type { Requester } from './calling/requester.js';

/** What the edges of this package need of a bus. Not public API. */
export interface BusInternals {
  readonly context: BusContext;
  readonly requester: Requester;
  /** `close` gives these its grace period, as it does the requester's own calls. Each removes itself when it ends. */
  readonly edgeCalls: InFlight<Failable>;
  /** Throws `CLOSED` once the bus takes no more calls. */
  checkOpen(): void;
  /** Has `close` stop this too. Throws `CLOSED`, having stopped it, if the bus is closing. */
  adopt(lifecycle: Lifecycle): void;
}

export const INTERNALS = Symbol('ibus-nats internals');

export function internalsOf(bus: Bus): BusInternals {
  const internals = (bus as { [INTERNALS]?: BusInternals } | undefined)?.[INTERNALS];
  if (internals) return internals;
  throw invalid('expected a bus from createBus of this copy of ibus-nats; did you forget to await it?');
}
