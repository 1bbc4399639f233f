import type { Buffer } from 'node:buffer';
import { parseJson, view } from '../codec/bytes.js';
import { RECORD_COST } from '../codec/frame.js';
import type { Element, Section } from './section.js';

/** An element as a range of a received message. */
export class ReceivedElement implements Element {
  readonly section: Section;
  readonly name: string;
  readonly #buffer: Buffer;
  readonly #start: number;
  readonly #end: number;

  constructor(section: Section, name: string, buffer: Buffer, start: number, end: number) {
    this.section = section;
    this.name = name;
    this.#buffer = buffer;
    this.#start = start;
    this.#end = end;
  }

  /** What an unread element counts against windows and buffer limits. */
  static cost(this: void, element: ReceivedElement): number {
    return element.#end - element.#start + element.name.length + RECORD_COST;
  }

  get data(): Uint8Array {
    return view(this.#buffer, this.#start, this.#end);
  }

  text(): string {
    return this.#buffer.toString(undefined, this.#start, this.#end);
  }

  json<T>(): T {
    return parseJson(this.text(), 'the element') as T;
  }
}
