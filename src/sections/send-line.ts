import { Fifo } from '../async/fifo.js';
import { deferred, READY, type Deferred } from '../async/promises.js';
import { pace } from '../async/scheduler.js';
import type { Payload } from '../codec/bytes.js';
import type { OpenSection, SectionOutput } from './section-output.js';
import type { SendGuard } from './send-guard.js';
import { serialise, snapshot, weightOf } from './serialise.js';

interface Step {
  readonly weight: number;
  readonly run: () => void;
}

interface WaitingElement {
  readonly weight: number;
  readonly section: OpenSection;
  readonly name: string;
  readonly data: Payload;
  /** Shared with its neighbours: a promise for each would outweigh a small element many times. */
  readonly sent: Deferred;
}

/** Keeps sends in order while the one before them is still running. */
export class SendLine {
  readonly #output: SectionOutput;
  readonly #guard: SendGuard;
  readonly #waiting = new Fifo<Step | WaitingElement>();
  /** For the next element that has to wait. */
  #sent: Deferred | undefined;
  #held = false;
  #draining = false;

  constructor(output: SectionOutput, guard: SendGuard) {
    this.#output = output;
    this.#guard = guard;
  }

  /** Whether a new send would have to wait. */
  get busy(): boolean {
    return this.#held || this.#waiting.length > 0;
  }

  /** Serialises `value` now, and writes it in its turn. Throws `INVALID_ARGUMENT`. */
  send(section: OpenSection, name: string, value: unknown): Promise<void> {
    const output = this.#output;
    const data = serialise(section.kind, name, value);
    if (data === undefined) return output.pace();
    if (!this.busy) return output.write(section, name, data);
    if (!output.accepts()) return output.pace();

    const key = section.kind === 'map' ? name : '';
    const sent = (this.#sent ??= deferred());
    this.#push({
      weight: weightOf(key, data) + section.weight,
      section,
      name: key,
      data: snapshot(data),
      sent,
    });
    section.weight = 0;
    return sent.promise;
  }

  /** Runs a step in its turn. */
  add(weight: number, run: () => void): void {
    if (!this.busy) return run();
    this.#sent = undefined;
    this.#push({ weight, run });
  }

  hold(): void {
    this.#held = true;
  }

  /** Goes on with what waits, until a step holds the line again. */
  release(): void {
    this.#held = false;
    if (!this.#draining && this.#waiting.length > 0) void this.#drain();
  }

  #push(next: Step | WaitingElement): void {
    this.#output.waitingBytes += next.weight;
    this.#waiting.push(next);
  }

  async #drain(): Promise<void> {
    this.#draining = true;
    while (!this.#held && this.#waiting.length > 0) {
      const pause = pace();
      if (pause !== READY) await pause;
      this.#guard.check();
      const next = this.#waiting.shift()!;
      this.#output.waitingBytes -= next.weight;
      if ('run' in next) next.run();
      else this.#write(next);
    }
    this.#draining = false;
  }

  #write({ section, name, data, sent }: WaitingElement): void {
    if (this.#sent === sent) this.#sent = undefined;
    const written = this.#output.write(section, name, data);
    const next = this.#waiting.peek();
    if (next === undefined || 'run' in next || next.sent !== sent) sent.resolve(written);
  }
}
