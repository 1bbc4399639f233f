import { deferred, READY, type Deferred } from '../async/promises.js';

/** For how long a confirmation shows that the broker is reading. */
const FRESH_MS = 100;

/**
 * Whether the broker takes messages. Short of memory or disk, it stops reading, and says so only once
 * something has been published. What is written then cannot be withdrawn, and is delivered however
 * late the alarm ends. So after a pause a probe goes first.
 */
export class Gate {
  /** The broker's reason, for as long as it blocks. */
  blocked: string | undefined;
  readonly #sendProbe: () => void;
  #confirmedAt = -Infinity;
  #over = false;
  #probe: Deferred | undefined;
  #unblocked = deferred();

  constructor(sendProbe: () => void) {
    this.#sendProbe = sendProbe;
  }

  /** Whether `blocked` can be relied on. */
  get known(): boolean {
    return this.#over || this.blocked !== undefined || performance.now() < this.#confirmedAt + FRESH_MS;
  }

  /** Resolves once `known` holds. */
  learn(): Promise<void> {
    if (this.known) return READY;
    if (this.#probe) return this.#probe.promise;
    const { promise } = (this.#probe = deferred());
    this.#sendProbe();
    return promise;
  }

  /** Resolves once the broker takes messages, or the session is over. */
  async opened(): Promise<void> {
    await this.learn();
    while (this.blocked !== undefined) await this.#unblocked.promise;
  }

  confirm(): void {
    this.#confirmedAt = performance.now();
    this.#learnt();
  }

  block(reason: string): void {
    this.blocked = reason;
    this.#learnt();
  }

  unblock(): void {
    this.blocked = undefined;
    this.#unblocked.resolve();
    this.#unblocked = deferred();
  }

  end(): void {
    this.#over = true;
    this.unblock();
    this.#learnt();
  }

  #learnt(): void {
    this.#probe?.resolve();
    this.#probe = undefined;
  }
}
