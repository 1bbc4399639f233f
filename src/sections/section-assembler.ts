import type { Buffer } from 'node:buffer';
import { Fifo } from '../async/fifo.js';
import { nextTurn } from '../async/turns.js';
import { asBuffer } from '../codec/bytes.js';
import type { JsonRun } from '../codec/json-run.js';
import type { SectionHeader, SectionKind, SectionPacket } from '../codec/packet.js';
import { BusError, malformed } from '../errors.js';
import { Channel, type Meter } from './channel.js';
import { Compactor } from './compactor.js';
import { ReceivedElement } from './element.js';
import { SECTION_COST, SectionBacklog, sectionCost } from './section-backlog.js';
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

/** Sections beyond this many wait in the backlog. */
const MAX_QUEUED_SECTIONS = 16;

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
  /** Given in this turn, within a read of the socket, so that a loop has had no chance to claim them. */
  #hurried: Elements | undefined;
  /** The last section to have left the backlog, while more of it may come. */
  #open: { section: Section; elements: Elements } | undefined;
  #backlog: SectionBacklog | undefined;
  readonly #compactor = new Compactor();
  /** Of the section, and the record, that arrived last. */
  #lastKind: SectionKind | undefined;
  #lastSize = 0;
  #sectionReaders = 0;
  #left = false;
  #ended = false;
  #error: BusError | undefined;
  readonly #flowSections = (): void => this.#sections.flow();
  /** Where the handler cannot be paused, a reader that does not give way at least holds up the socket. */
  readonly #urgent = (): boolean =>
    !this.#options.flowControlled && (this.#held.bytes + this.#lastSize) * 2 > this.#options.maxBufferedBytes;

  constructor(options: AssemblerOptions) {
    this.#options = options;
    this.#held = { bytes: 0, fell: options.onRelease };
    this.#sections = new Channel<Section>(sectionCost, {
      taken: (section) => this.#give(section),
      wanted: () => this.#passOverGiven(),
      finished: (early) => early && this.#consumerLeft(),
      // A subscriber gets all of one section before the next, or the end, is announced.
      blocked: () => this.#given?.lagging === true,
      urgent: this.#urgent,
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
    return this.#lastKind === 'map';
  }

  /** Throws `SLOW_CONSUMER`. */
  section(packet: SectionPacket): void {
    const { kind, name, data } = packet;
    if (!this.#options.flowControlled) {
      this.#makeRoom(SECTION_COST + data.length);
      this.#checkHeld(SECTION_COST + data.length);
    }
    this.#lastKind = kind;
    this.#closeOpen();
    if (this.#ended) return;
    if (this.#left) return this.#options.onAbandon();

    const buffer = asBuffer(data);
    const first = new ReceivedElement(name, buffer, 0, data.length);
    if (this.#queued.length < MAX_QUEUED_SECTIONS) this.#queue(packet, first);
    else (this.#backlog ??= new SectionBacklog(this.#held)).addSection(packet, first);
    if (first.unread) this.#compactor.watch(first, buffer);
  }

  /** Throws `MALFORMED` or `SLOW_CONSUMER`. */
  element(name: string, buffer: Buffer, start: number, end: number, run?: JsonRun): void {
    if (this.#lastKind === undefined || this.#lastKind === 'object')
      throw malformed('an element came outside any array or map section');
    const { flowControlled } = this.#options;
    if (!flowControlled) this.#makeRoom(end - start);
    const element = new ReceivedElement(name, buffer, start, end, run);
    if (this.#open) {
      const { section, elements } = this.#open;
      if (elements.bytes > 0) this.#checkRoom(elements, end - start);
      element.section = section;
      elements.push(element);
      if (elements.bytes === 0) return;
    } else {
      if (!flowControlled) this.#checkHeld(end - start);
      this.#backlog?.addElement(element);
    }
    this.#compactor.watch(element, buffer);
  }

  end(error?: BusError): void {
    if (!this.#ended) this.#error = error;
    this.#ended = true;
    if (this.#backlog) return;
    this.#open?.elements.end(this.#error);
    this.#sections.end(this.#error);
  }

  #queue({ kind, type, path }: SectionHeader, first: ReceivedElement): void {
    const elements: Elements = new Channel(ReceivedElement.cost, {
      claimed: () => this.#readerCame(elements),
      taken: ReceivedElement.handOut,
      caughtUp: this.#flowSections,
      finished: () => this.#readerWent(),
      urgent: this.#urgent,
    });
    const fields: Record<string, unknown> = { kind, type, path, elements: elements.stream };
    const section = fields as Section;
    elements.meterOn(this.#held);
    for (let next: ReceivedElement | undefined = first; next; next = this.#backlog?.takeElement()) {
      next.section = section;
      elements.push(next);
    }
    if (this.#backlog?.isEmpty) this.#backlog = undefined;
    if (kind === 'object') fields.value = first;
    if (kind === 'object' || this.#backlog) elements.end();
    else this.#open = { section, elements };
    this.#queued.push(elements);
    this.#sections.push(section);
  }

  #closeOpen(): void {
    this.#open?.elements.end();
    this.#open = undefined;
  }

  #give(section: Section): void {
    this.#given = this.#queued.shift();
    if (section.value) ReceivedElement.handOut(section.value as ReceivedElement);
    if (this.#backlog === undefined) return;
    this.#queue(this.#backlog.takeSection(), this.#backlog.takeElement()!);
    if (this.#ended) this.end();
  }

  /** Before a record that nothing could hold back: readers that were giving way may have to go on. */
  #makeRoom(size: number): void {
    this.#lastSize = size;
    if (!this.#urgent()) return;
    const given = this.#given;
    given?.flow();
    this.#sections.flow();
    if (this.#given === given) return;
    this.#hurried = this.#given;
    nextTurn(() => (this.#hurried = undefined));
  }

  #checkRoom(elements: Elements, size: number): void {
    const { flowControlled, maxBufferedBytes } = this.#options;
    if (flowControlled && elements.metered) return;
    const unread =
      elements === this.#given && !elements.claimed && !(elements === this.#hurried && elements.metered);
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
    this.#backlog = undefined;
    if (this.#ended) return;
    // Every section that the consumer got is complete, so the rest of the answer is of no use.
    if (this.#open === undefined || this.#queued.length > 0) this.#options.onAbandon();
    else this.#abandonIfUnread();
  }

  #abandonIfUnread(): void {
    const unread = (): boolean => this.#left && !this.#ended && this.#sectionReaders === 0;
    // One turn's grace, for the reader that follows `await firstValueFrom(sections)`.
    if (unread()) nextTurn(() => unread() && this.#options.onAbandon());
  }
}
