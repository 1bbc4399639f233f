import { SILENT_TICKS_LIMIT } from './ticker.js';

/** While our own link is down or queued, a tick may be nobody's fault, and counts this much less. */
const DOUBT = 3;

/** How long a peer has not been heard from. */
export class Silence {
  #weight = 0;

  /** Whether it has lasted `times` the five seconds after which a peer is lost. */
  lasted(times = 1): boolean {
    return this.#weight >= SILENT_TICKS_LIMIT * DOUBT * times;
  }

  tick(linkClear: boolean): this {
    this.#weight += linkClear ? DOUBT : 1;
    return this;
  }

  end(): void {
    this.#weight = 0;
  }
}
