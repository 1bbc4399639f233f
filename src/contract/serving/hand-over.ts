import { ignore } from '../../async/promises.js';
import type { BalanceHooks } from '../../balance/options.js';
import { checkFunction } from '../../errors.js';
import type { ServedCall } from './served-call.js';

/** Ends resumable streams as soon as their instance or partition is leaving: their callers go on elsewhere. */
export class HandOver {
  readonly #streams = new Set<ServedCall>();
  readonly #leaving = new Set<number>();
  #stopping = false;

  add(call: ServedCall): void {
    this.#streams.add(call);
    this.#endIfLeaving(call);
  }

  delete(call: ServedCall): void {
    this.#streams.delete(call);
  }

  stopping(): void {
    this.#stopping = true;
    for (const call of this.#streams) this.#endIfLeaving(call);
  }

  /** For `serve`, with the user's own hooks inside. */
  hooks({ onRevoking = ignore, onRevoked = ignore }: BalanceHooks): BalanceHooks {
    checkFunction(onRevoking, 'onRevoking');
    checkFunction(onRevoked, 'onRevoked');
    return {
      onRevoking: (partition) => {
        this.#leaving.add(partition);
        for (const call of this.#streams) this.#endIfLeaving(call);
        return onRevoking(partition);
      },
      onRevoked: (partition) => {
        this.#leaving.delete(partition);
        return onRevoked(partition);
      },
    };
  }

  #endIfLeaving({ core, sender }: ServedCall): void {
    if (this.#stopping || this.#leaving.has(core.partition))
      sender.abort('the stream was handed over, to go on at another instance');
  }
}
