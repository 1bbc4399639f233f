import { BusError } from '../../errors.js';
import { Silence } from '../../flow/silence.js';

/** A process that does not reply may only be busy, so it gets longer than one that the server has lost. */
const BUSY_PATIENCE = 3;
/** A little longer than the time between two probes. */
const RECENT_MS = 1500;

/** What the probes have found out about one exchange that has no flow to show that it lives. */
export class Whereabouts {
  readonly id: string;
  readonly queue: string;
  /** The instance that has claimed it. Until one has, it may be with a peer that takes no probes. */
  instance: string | undefined;
  /** How often that instance has since said that it no longer has it. */
  disowned = 0;
  readonly #silence = new Silence();
  readonly #onClaim: (instance: string) => void;
  /** When the server last had nobody to give a probe to, unless a claim has come since. */
  #unreachableAt: number | undefined;

  constructor(id: string, queue: string, onClaim: (instance: string) => void) {
    this.id = id;
    this.queue = queue;
    this.#onClaim = onClaim;
  }

  /** Whether the latest probes found no instance of ours, so that only a Go service can have the request. */
  get nobodyTakesProbes(): boolean {
    return performance.now() - (this.#unreachableAt ?? -Infinity) < RECENT_MS;
  }

  claim(instance: string): void {
    if (this.instance === undefined) this.#onClaim((this.instance = instance));
    this.#unreachableAt = undefined;
    this.#silence.end();
  }

  /** The server knows of nobody to give the probe to. */
  unreachable(): void {
    this.#unreachableAt = performance.now();
  }

  /**
   * Returns why the exchange is lost, once it is.
   * @param givesUpOnSilence Whether silence alone is reason enough.
   */
  tick(linkClear: boolean, givesUpOnSilence: boolean): BusError | undefined {
    if (this.instance === undefined) return undefined;
    // The first denial may have overtaken the response, if either side has just changed servers.
    if (this.disowned > 1)
      return new BusError('DATA_LOSS', 'the handler has answered, but its response was lost');
    const silence = this.#silence.tick(linkClear);
    const isLost =
      this.#unreachableAt === undefined
        ? givesUpOnSilence && silence.lasted(BUSY_PATIENCE)
        : silence.lasted();
    if (!isLost) return undefined;
    return new BusError('PEER_LOST', 'the handler has died or is cut off, before it has answered');
  }
}
