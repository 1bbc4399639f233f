import { BusError } from '../../errors.js';
import { Silence } from '../../flow/silence.js';

/** A process that does not reply may only be busy, so it gets longer than one that the server has lost. */
const BUSY_PATIENCE = 3;

/** What the probes have found out about one exchange that has no flow to show that it lives. */
export class Whereabouts {
  readonly id: string;
  readonly queue: string;
  /** The instance that has claimed it. Until one has, it may be with a peer that takes no probes. */
  instance: string | undefined;
  /** How often that instance has since said that it no longer has it. */
  disowned = 0;
  readonly #silence = new Silence();
  #unreachable = false;

  constructor(id: string, queue: string) {
    this.id = id;
    this.queue = queue;
  }

  claim(instance: string): void {
    this.instance ??= instance;
    this.#unreachable = false;
    this.#silence.end();
  }

  /** The server knows of nobody to give the probe to. */
  unreachable(): void {
    this.#unreachable = true;
  }

  /**
   * Returns why the exchange is lost, once it is.
   * @param wary Whether silence alone is reason enough.
   */
  tick(linkClear: boolean, wary: boolean): BusError | undefined {
    if (this.instance === undefined) return undefined;
    // The first denial may have overtaken the response, if either side has just changed servers.
    if (this.disowned > 1)
      return new BusError('DATA_LOSS', 'the handler has answered, but its response was lost');
    const silence = this.#silence.tick(linkClear);
    if (this.#unreachable ? !silence.lasted() : !(wary && silence.lasted(BUSY_PATIENCE))) return undefined;
    return new BusError('PEER_LOST', 'the handler has died or is cut off, before it has answered');
  }
}
