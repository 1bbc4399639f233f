import { Buffer } from 'node:buffer';
import { nextTurnTogether } from '../async/turns.js';
import type { ReceivedElement } from './element.js';

/** Elements that came one after the other in the same memory. */
interface Run {
  readonly memory: ArrayBufferLike;
  readonly elements: ReceivedElement[];
  messages: number;
}

/** What the objects around a message weigh, and what each element may keep alive besides twice its size. */
const MESSAGE_WEIGHT = 200;
const ALLOWANCE = 32;
const MIN_SLAB_BYTES = 1024;

/**
 * An element is a range of whatever the socket read with it, and keeps all of that alive. Those
 * that are still unread a turn later, and are a small part of that memory, are moved out of it.
 */
export class Compactor {
  #runs: Run[] = [];
  #run: Run | undefined;
  #message: Buffer | undefined;
  #slab: Buffer | undefined;
  #slabUsed = 0;

  /** @param message The buffer that the element is a range of. */
  watch(element: ReceivedElement, message: Buffer): void {
    if (message !== this.#message) this.#beginMessage(message);
    this.#run!.elements.push(element);
  }

  #beginMessage(message: Buffer): void {
    if (this.#run === undefined) nextTurnTogether(() => this.#compact());
    if (this.#run?.memory !== message.buffer) {
      this.#run = { memory: message.buffer, elements: [], messages: 0 };
      this.#runs.push(this.#run);
    }
    this.#run.messages++;
    this.#message = message;
  }

  #compact(): void {
    const runs = this.#runs;
    this.#runs = [];
    this.#run = this.#message = undefined;
    for (const { memory, elements, messages } of runs) {
      if (!elements.some(({ unread }) => unread)) continue;
      const size = elements.reduce((sum, element) => sum + element.size, 0);
      const pinned = memory.byteLength + messages * MESSAGE_WEIGHT;
      if (pinned > 2 * size + elements.length * ALLOWANCE)
        this.#move(elements.filter(({ unread }) => unread));
    }
  }

  #move(elements: ReceivedElement[]): void {
    const size = elements.reduce((sum, element) => sum + element.size, 0);
    if (this.#slab === undefined || this.#slabUsed + size > this.#slab.length) {
      this.#slab = Buffer.alloc(Math.max(size, MIN_SLAB_BYTES));
      this.#slabUsed = 0;
    }
    for (const element of elements) {
      element.moveTo(this.#slab, this.#slabUsed);
      this.#slabUsed += element.size;
    }
    if (this.#slabUsed === this.#slab.length) this.#slab = undefined;
  }
}
