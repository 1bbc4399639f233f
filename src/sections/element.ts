import type { Buffer } from 'node:buffer';
import { jsonOf, NO_BYTES, textOf, view } from '../codec/bytes.js';
import { RECORD_COST } from '../codec/frame.js';
import type { JsonRun } from '../codec/json-run.js';
import type { Element, Section } from './section.js';

/**
 * An element as a range of a received message. All that `Element` lists is a field, so that it
 * survives spreading; a copy has no range, and reads its `data` instead.
 */
export class ReceivedElement implements Element {
  /** Set before any reader sees the element. */
  section!: Section;
  readonly name: string;
  /** A view outweighs the rest of the element, so it is made by `handOut`. */
  data: Uint8Array = NO_BYTES;
  readonly text = ReceivedElement.#text;
  readonly json = ReceivedElement.#json;
  #buffer: Buffer;
  #start: number;
  #end: number;
  #run: JsonRun | undefined;

  constructor(name: string, buffer: Buffer, start: number, end: number, run?: JsonRun) {
    this.name = name;
    this.#buffer = buffer;
    this.#start = start;
    this.#end = end;
    this.#run = run;
  }

  /** What an unread element counts against windows and buffer limits. */
  static cost(this: void, element: ReceivedElement): number {
    return element.#end - element.#start + element.name.length + RECORD_COST;
  }

  /** Readies an element for its reader. */
  static handOut(this: void, element: ReceivedElement): void {
    if (element.unread) element.data = view(element.#buffer, element.#start, element.#end);
  }

  static #text(this: Element): string {
    return #buffer in this ? this.#buffer.toString(undefined, this.#start, this.#end) : textOf(this.data);
  }

  static #json<T>(this: Element): T {
    const what = 'the element';
    if (!(#buffer in this)) return jsonOf(this.data, what) as T;
    const parsed = this.#run?.take(this.#start, this.#end);
    return (parsed === undefined ? jsonOf(this.#buffer, what, this.#start, this.#end) : parsed) as T;
  }

  get unread(): boolean {
    return this.data === NO_BYTES;
  }

  get size(): number {
    return this.#end - this.#start;
  }

  /** Copies the data of an unread element to `buffer`, and lets go of its message. */
  moveTo(buffer: Buffer, start: number): void {
    this.#end = start + this.#buffer.copy(buffer, start, this.#start, this.#end);
    this.#start = start;
    this.#buffer = buffer;
    this.#run = undefined;
  }

  /** Within another value, an element stands for its JSON. */
  toJSON(): unknown {
    return this.json();
  }
}
