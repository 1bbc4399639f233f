import { ChurnMap } from './churn-map.js';

interface Watch {
  readonly members: Set<Abortable>;
  readonly listener: () => void;
}

export interface Abortable {
  abort(reason: unknown): void;
}

/** Puts one listener on a signal however many calls share it: Node warns past ten. */
export class SignalWatch {
  readonly #watches = new ChurnMap<AbortSignal, Watch>();

  add(signal: AbortSignal, member: Abortable): void {
    let watch = this.#watches.get(signal);
    if (!watch) {
      const members = new Set<Abortable>();
      watch = { members, listener: () => members.forEach((each) => each.abort(signal.reason)) };
      this.#watches.set(signal, watch);
      signal.addEventListener('abort', watch.listener);
    }
    watch.members.add(member);
  }

  delete(signal: AbortSignal, member: Abortable): void {
    const watch = this.#watches.get(signal);
    if (!watch?.members.delete(member) || watch.members.size > 0) return;
    this.#watches.delete(signal);
    signal.removeEventListener('abort', watch.listener);
  }
}
