import { Fifo } from '../async/fifo.js';
import type { SectionHeader, SectionKind } from '../codec/packet.js';
import type { Meter } from './channel.js';
import { ReceivedElement } from './element.js';

/** Roughly what the objects of one section weigh. */
export const SECTION_COST = 512;

export function sectionCost({ type, path }: SectionHeader): number {
  return path.reduce((cost, part) => cost + part.length + 16, SECTION_COST + type.length);
}

/**
 * Sections that are far from their turn, each as one string and its elements. The wire charges
 * 64 bytes for a section, so a window full of finished `Section` objects would weigh twenty windows.
 */
export class SectionBacklog {
  readonly #records = new Fifo<string | ReceivedElement>();
  readonly #meter: Meter;

  /** @param meter Counts what waits here. It is not told of a fall, since what leaves is counted anew. */
  constructor(meter: Meter) {
    this.#meter = meter;
  }

  get isEmpty(): boolean {
    return this.#records.length === 0;
  }

  addSection(header: SectionHeader, first: ReceivedElement): void {
    this.#records.push(JSON.stringify([header.kind, header.type, ...header.path]));
    this.#meter.bytes += sectionCost(header);
    this.addElement(first);
  }

  addElement(element: ReceivedElement): void {
    this.#records.push(element);
    this.#meter.bytes += ReceivedElement.cost(element);
  }

  /** Takes the oldest section. Its elements follow from `takeElement`. */
  takeSection(): SectionHeader {
    const [kind, type, ...path] = JSON.parse(this.#records.shift() as string) as [
      SectionKind,
      string,
      ...string[],
    ];
    const header = { kind, type, path };
    this.#meter.bytes -= sectionCost(header);
    return header;
  }

  takeElement(): ReceivedElement | undefined {
    const element = this.#records.peek();
    if (typeof element !== 'object') return undefined;
    this.#records.shift();
    this.#meter.bytes -= ReceivedElement.cost(element);
    return element;
  }
}
