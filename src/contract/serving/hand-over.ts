import { InFlight } from '../../async/in-flight.js';
import { ignore } from '../../async/promises.js';
import type { BalanceHooks } from '../../balance/options.js';
import { observations } from '../../bus/telemetry.js';
import { checkFunction } from '../../errors.js';
import { handOverError, writeError } from '../wire.js';
import type { ServedCall } from './served-call.js';

const HANDED_OVER = 'the stream was handed over, to go on at another instance';

/** Ends resumable streams as soon as their instance or partition is leaving: their callers go on elsewhere. */
export class HandOver {
  readonly #streams = new InFlight<ServedCall>();
  readonly #leaving = new Set<number>();
  #stopping = false;

  /** Returns false, having refused the call, if it comes too late. */
  add(call: ServedCall): boolean {
    const isLate = this.#isLeaving(call);
    if (isLate) call.sender.refuse(HANDED_OVER);
    else this.#streams.add(call);
    return !isLate;
  }

  delete(call: ServedCall): void {
    this.#streams.delete(call);
  }

  stopping(): void {
    this.#stopping = true;
    for (const call of this.#streams.list()) this.#endIfLeaving(call);
  }

  /** For `serve`, with the user's own hooks inside. */
  hooks({ onRevoking = ignore, onRevoked = ignore }: BalanceHooks): BalanceHooks {
    checkFunction(onRevoking, 'onRevoking');
    checkFunction(onRevoked, 'onRevoked');
    return {
      onRevoking: (partition) => {
        this.#leaving.add(partition);
        for (const call of this.#streams.list()) this.#endIfLeaving(call);
        return onRevoking(partition);
      },
      onRevoked: (partition) => {
        this.#leaving.delete(partition);
        return onRevoked(partition);
      },
    };
  }

  #isLeaving({ core }: ServedCall): boolean {
    return this.#stopping || this.#leaving.has(core.partition);
  }

  #endIfLeaving(call: ServedCall): void {
    if (!this.#isLeaving(call)) return;
    // That is no failure, so its span ends before the abort can make it one.
    observations.get(call.request)?.end(undefined, undefined);
    call.sender.abort(HANDED_OVER, writeError(handOverError(HANDED_OVER)));
  }
}
