import { ChurnMap } from './churn-map.js';
import { deferred, READY, type Deferred } from './promises.js';

/** A set of things under way, which a graceful stop can wait to see empty. */
export class InFlight<T> {
  readonly #members = new ChurnMap<T, T>();
  #emptied: Deferred | undefined;

  get size(): number {
    return this.#members.size;
  }

  add(member: T): void {
    this.#members.set(member, member);
  }

  delete(member: T): void {
    this.#members.delete(member);
    if (this.#emptied === undefined || this.#members.size > 0) return;
    this.#emptied.resolve();
    this.#emptied = undefined;
  }

  /** A copy, oldest first, so that members may come and go while it is walked. */
  list(): T[] {
    return this.#members.list();
  }

  emptied(): Promise<void> {
    return this.#members.size === 0 ? READY : (this.#emptied ??= deferred()).promise;
  }
}
