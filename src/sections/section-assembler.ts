import type { Buffer } from 'node:buffer';
import { asBuffer } from '../codec/bytes.js';
import type { SectionPacket } from '../codec/packet.js';
import { BusError, malformed } from '../errors.js';
import { Channel, type Meter } from './channel.js';
import { ReceivedElement } from './element.js';
import { Fifo } from '../async/fifo.js';
import type { Section, Stream } from './section.js';

export interface AssemblerOptions {
  readonly maxBufferedBytes: number;
  /** Whether the handler stops when `heldBytes` grows. If so, held data needs no other limit. */
  readonly flowControlled: boolean;
  /** `heldBytes` has gone down. */
  readonly onRelease: () => void;
  /** Nobody can read anything more. The owner cancels the exchange and calls `end`. */
  readonly onAbandon: () => void;
}

type Elements = Channel<ReceivedElement>;

/** Roughly what the objects of one section weigh. */
const SECTION_COST = 512;

function sectionCost({ type, path }: Section): number {
  return path.reduce((cost, part) => cost + part.length + 16, SECTION_COST + type.length);
}

/**
 * Turns section and element packets into a stream of sections, and decides which unread data is
 * "held", so that it slows the handler. Everything is, but for the elements of a section that the
 * consumer has passed over: those wait for a late reader, up to the limit, and stall nothing.
 */
export class SectionAssembler {
  readonly #options: AssemblerOptions;
  readonly #held: Meter;
  readonly #sections: Channel<Section>;
  /** The elements of each section that the consumer has yet to get. */
  readonly #queued = new Fifo<Elements>();
  /** The elements of the section it got last. */
  #given: Elements | undefined;
  #open: { section: Section; elements: Elements } | undefined;
  #sectionReaders = 0;
  #left = false;
  #ended = false;

  constructor(options: AssemblerOptions) {
    this.#options = options;
    this.#held = { bytes: 0, fell: options.onRelease };
    this.#sections = new Channel(sectionCost, {
      taken: () => (this.#given = this.#queued.shift()),
      wanted: () => this.#passOverGiven(),
      finished: (early) => early && this.#consumerLeft(),
    });
    this.#sections.meterOn(this.#held);
  }

  get sections(): Stream<Section> {
    return this.#sections.stream;
  }

  get heldBytes(): number {
    return this.#held.bytes;
  }

  get inMap(): boolean {
    return this.#open?.section.kind === 'map';
  }

  /** Throws `SLOW_CONSUMER`. */
  section({ kind, type, path, name, data }: SectionPacket): void {
    if (!this.#options.flowControlled) this.#checkHeld(SECTION_COST + data.length);
    this.#open?.elements.end();
    this.#open = undefined;
    if (this.#ended) return;
    if (this.#left) return this.#options.onAbandon();

    const elements: Elements = new Channel(ReceivedElement.cost, {
      claimed: () => this.#readerCame(elements),
      finished: () => this.#readerWent(),
    });
    const fields: Record<string, unknown> = { kind, type, path, elements: elements.stream };
    const section = fields as Section;
    const first = new ReceivedElement(section, name, asBuffer(data), 0, data.length);
    elements.meterOn(this.#held);
    elements.push(first);
    if (kind === 'object') {
      fields.value = first;
      elements.end();
    } else {
      this.#open = { section, elements };
    }
    this.#queued.push(elements);
    this.#sections.push(section);
  }

  /** Throws `MALFORMED` or `SLOW_CONSUMER`. */
  element(name: string, buffer: Buffer, start: number, end: number): void {
    if (this.#open === undefined) throw malformed('an element came outside any array or map section');
    const { section, elements } = this.#open;
    if (elements.bytes > 0) this.#checkRoom(elements, end - start);
    elements.push(new ReceivedElement(section, name, buffer, start, end));
  }

  end(error?: BusError): void {
    this.#ended = true;
    this.#open?.elements.end(error);
    this.#sections.end(error);
  }

  #checkRoom(elements: Elements, size: number): void {
    const { flowControlled, maxBufferedBytes } = this.#options;
    if (flowControlled && elements.metered) return;
    const unread = elements === this.#given && !elements.claimed;
    if (!unread) return this.#checkHeld(size);
    if (elements.bytes + size <= maxBufferedBytes) return;
    const message = `the section went unread past maxBufferedBytes (${maxBufferedBytes}), so its elements were dropped`;
    elements.drop(new BusError('SLOW_CONSUMER', message));
  }

  #checkHeld(size: number): void {
    const { maxBufferedBytes } = this.#options;
    if (this.#held.bytes === 0 || this.#held.bytes + size <= maxBufferedBytes) return;
    const message = `the reader fell maxBufferedBytes (${maxBufferedBytes}) behind a handler that cannot be paused`;
    throw new BusError('SLOW_CONSUMER', message);
  }

  #passOverGiven(): void {
    if (this.#given?.claimed === false) this.#given.meterOn(undefined);
  }

  #readerCame(elements: Elements): void {
    this.#sectionReaders++;
    // A finished section that is picked up late must not starve the one that is still arriving.
    if (elements === this.#open?.elements) elements.meterOn(this.#held);
  }

  #readerWent(): void {
    this.#sectionReaders--;
    this.#abandonIfUnread();
  }

  #consumerLeft(): void {
    this.#left = true;
    if (this.#ended) return;
    // Every section that the consumer got is complete, so the rest of the answer is of no use.
    if (this.#open === undefined || this.#queued.length > 0) this.#options.onAbandon();
    else this.#abandonIfUnread();
  }

  #abandonIfUnread(): void {
    const unread = (): boolean => this.#left && !this.#ended && this.#sectionReaders === 0;
    // One turn's grace, for the reader that follows `await firstValueFrom(sections)`.
    if (unread()) setImmediate(() => unread() && this.#options.onAbandon());
  }
}
