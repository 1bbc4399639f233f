import { BusError } from '../../errors.js';
import { TICK_MS } from '../../flow/ticker.js';

/** An idempotent request that seems lost is sent again after this long, then after twice as long, and so on. */
const RESEND_MS = 2500;
/** How long a stream without timeouts waits for a peer that shows no life: to begin, and then between packets. */
const BEGIN_MS = 30_000;
const BETWEEN_MS = 300_000;

interface Sent {
  /** Whether its peer would be missed if it died. */
  readonly showsLife: boolean;
  readonly seemsLost: boolean;
  readonly holdsHandler: boolean;
}

/** Counts, tick by tick, how long a call has heard nothing of its request. Go and 1.0 services confirm none. */
export class Patience {
  #silentMs = 0;
  #lostMs = 0;
  #resendMs = RESEND_MS;

  heard(): void {
    this.#silentMs = 0;
  }

  /** Returns the call's failure, once it has waited too long. */
  countSilence(attempts: readonly Sent[], hasBegun: boolean): BusError | undefined {
    if (attempts.some((attempt) => attempt.showsLife || attempt.holdsHandler)) this.heard();
    else this.#silentMs += TICK_MS;
    const limit = hasBegun ? BETWEEN_MS : BEGIN_MS;
    if (this.#silentMs < limit) return undefined;
    const silence = hasBegun
      ? 'the service has sent nothing'
      : 'nobody has answered or confirmed the request';
    const advice = 'if a Go or 1.0 service needs longer, give the call a timeout or an idleTimeout';
    return new BusError('TIMEOUT', `${silence} for ${limit / 1000} s; ${advice}`);
  }

  shouldResend(attempts: readonly Sent[]): boolean {
    this.#lostMs += TICK_MS;
    if (this.#lostMs < this.#resendMs || !attempts.every((attempt) => attempt.seemsLost)) return false;
    this.#lostMs = 0;
    this.#resendMs *= 2;
    return true;
  }
}
