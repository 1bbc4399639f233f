import { Alarm } from '../async/alarm.js';
import { ignore, READY } from '../async/promises.js';
import { currentScope } from '../async/scope.js';
import { checkSource, discardSource, SourcePump, type Source } from '../async/source-pump.js';
import { nextTurn } from '../async/turns.js';
import { headerSize, type SectionKind } from '../codec/packet.js';
import { BusError, invalid, show } from '../errors.js';
import type { ResultSender } from './result-sender.js';
import { SectionOutput, type OpenSection, type OutputOwner, type SectionSink } from './section-output.js';
import type { SendGuard } from './send-guard.js';
import { SendLine } from './send-line.js';
import { capture, entryOf, isCollection, serialisePage } from './serialise.js';

export type { SectionSink };

/** The exchange whose stream a writer writes. */
export interface WriterOwner extends OutputOwner {
  readonly guard: SendGuard;
  /** The handler has closed the stream, with `error` unless that is `undefined`. */
  streamClosed(error: unknown): void;
  /** A mistake of the handler's that no caller can be told of, such as a send after `close`. */
  report(error: BusError): void;
  /** `hasSources` has become false, after a `stop`. */
  review(): void;
}

/** What the objects of a source, a section and a part of its path count while they wait. A subscription doubles the first. */
const SOURCE_WEIGHT = 1024;
const SECTION_WEIGHT = 64;
const PART_WEIGHT = 16;
/** A collection counts for at most this share of `maxBufferedBytes`. */
const COLLECTION_SHARE = 1 / 8;
/** A page is written in one step, whatever room the window has. */
const MAX_PAGE_BYTES = 512 * 1024;

/**
 * The `ResultSender`: checks each send as it is made, and keeps their order. The members of that
 * interface are fields, so that they survive spreading and destructuring.
 */
export class SectionWriter implements ResultSender {
  readonly maxElementBytes: number;
  readonly #owner: WriterOwner;
  readonly #output: SectionOutput;
  /** Held while a source is being sent. */
  readonly #line: SendLine;
  #section: OpenSection | undefined;
  #running: SourcePump<unknown> | undefined;
  #sources = 0;
  #closeCalled = false;
  #misuseReported = false;
  #handlerRunning = true;
  #heldClose: Alarm | undefined;

  constructor(sink: SectionSink, owner: WriterOwner) {
    this.maxElementBytes = Math.min(sink.maxElementBytes, owner.maxBufferedBytes);
    this.#owner = owner;
    this.#output = new SectionOutput(sink, owner);
    this.#line = new SendLine(this.#output, owner.guard);
  }

  readonly startArraySection = (type: string, path?: readonly string[]): void => {
    this.#start('array', type, path);
  };

  readonly startMapSection = (type: string, path?: readonly string[]): void => {
    this.#start('map', type, path);
  };

  readonly sendElement = (name: string, value: unknown): Promise<void> => {
    if (!this.#admitsSend()) return this.#output.pace();
    try {
      const section = this.#section;
      if (section === undefined) throw invalid('start an array or map section before sending an element');
      return this.#line.send(section, name, value);
    } catch (error) {
      return this.#owner.guard.refuse(error);
    }
  };

  readonly sendElements = (values: readonly unknown[]): Promise<void> => {
    if (!this.#admitsSend()) return this.#output.pace();
    try {
      const section = this.#section;
      if (section?.kind !== 'array') throw invalid('start an array section before sending elements');
      if (!Array.isArray(values)) throw invalid(`sendElements takes an array, not ${show(values)}`);
      if (values.length === 0) return this.#output.pace();
      const maxBytes = Math.min(this.#owner.maxBufferedBytes * COLLECTION_SHARE, MAX_PAGE_BYTES);
      const page = this.#line.busy ? undefined : serialisePage(values, maxBytes);
      if (page) return this.#output.writePage(section, page);
      let sent = READY;
      let count = 0;
      while (count < values.length && sent === READY && !this.#line.busy)
        sent = this.#line.send(section, '', values[count++]);
      return count === values.length ? sent : this.#sendSource(section, values.slice(count));
    } catch (error) {
      return this.#owner.guard.refuse(error);
    }
  };

  readonly objectSection = (type: string, path: readonly string[], value: unknown): Promise<void> => {
    if (!this.#admitsSend()) return this.#output.pace();
    try {
      const open = this.#section;
      const section = this.#start('object', type, path);
      // Nothing is sent, so the open section goes on.
      if (value === null || value === undefined) this.#section = open;
      return this.#line.send(section, '', value);
    } catch (error) {
      return this.#owner.guard.refuse(error);
    }
  };

  readonly sendArraySection = (
    type: string,
    path: readonly string[],
    source: Source<unknown>,
  ): Promise<void> => this.#sendSection('array', type, path, source);

  readonly sendMapSection = (type: string, path: readonly string[], source: Source<unknown>): Promise<void> =>
    this.#sendSection('map', type, path, source);

  readonly close = (error?: unknown): void => {
    this.#owner.guard.check();
    if (this.#output.stopped || this.#closeCalled) return;
    this.#closeCalled = true;
    this.#line.add(0, () => this.#closeInTurn(error ?? undefined));
  };

  /** Whether any element has gone to the sink. */
  get started(): boolean {
    return this.#output.started;
  }

  /** Whether a source is running, waiting or being finalised. */
  get hasSources(): boolean {
    return this.#sources > 0;
  }

  /** No throw can follow any more, so a close need not wait to see whether one does. */
  handlerSettled(): void {
    this.#handlerRunning = false;
    if (this.#dropHeldClose()) this.#owner.streamClosed(undefined);
  }

  /** The sink has room again. */
  resume(): void {
    this.#output.resume();
  }

  /** Ends all sending and finalises the sources. Later sends reject with `reason`, or are ignored. */
  stop(reason?: unknown): void {
    this.#dropHeldClose();
    if (this.#output.stopped) return;
    this.#output.stop(reason);
    void this.#running?.stop();
    this.#line.release();
  }

  #admitsSend(): boolean {
    this.#owner.guard.beforeSend();
    if (!this.#closeCalled) return !this.#output.stopped;
    if (!this.#misuseReported && this.#output.rejection === undefined) {
      this.#misuseReported = true;
      this.#owner.report(new BusError('CLOSED', 'a send came after close(), so its data was not sent'));
    }
    return false;
  }

  #start(kind: SectionKind, type: string, path: readonly string[] = []): OpenSection {
    this.#section = undefined;
    const weight = headerSize({ kind, type, path }) + SECTION_WEIGHT + path.length * PART_WEIGHT;
    const section = { kind, type, path: path.slice(), started: false, weight };
    if (kind !== 'object') this.#section = section;
    return section;
  }

  #sendSection(
    kind: SectionKind,
    type: string,
    path: readonly string[],
    source: Source<unknown>,
  ): Promise<void> {
    const admitted = this.#admitsSend();
    let section: OpenSection;
    try {
      checkSource(source);
    } catch (error) {
      return admitted ? this.#owner.guard.refuse(error) : this.#output.pace();
    }
    if (!admitted) return this.#discard(source);
    try {
      section = this.#start(kind, type, path);
    } catch (error) {
      void this.#discard(source);
      return this.#owner.guard.refuse(error);
    }
    return this.#sendSource(section, source);
  }

  /** Finalises a source that will not be sent. */
  #discard(source: Source<unknown>): Promise<void> {
    const closed = discardSource(source);
    if (closed === undefined) return this.#output.pace();
    const finalised = closed.then(() => this.#output.pace());
    finalised.catch(ignore);
    return finalised;
  }

  #sendSource(section: OpenSection, source: Source<unknown>): Promise<void> {
    const { guard, maxBufferedBytes } = this.#owner;
    const output = this.#output;
    if (!output.accepts()) return this.#discard(source);
    const { items, weight } = isCollection(source)
      ? capture(section.kind, source, maxBufferedBytes * COLLECTION_SHARE)
      : { items: source, weight: 0 };
    const values = new SendLine(output, guard);
    const sendItem = (item: unknown): Promise<void> => {
      // A stop reaches a waiting source only in its turn, which never comes while an observable emits in a loop.
      if (output.stopped) return pump.stop();
      if (section.kind === 'array') return values.send(section, '', item);
      const [name, value] = entryOf(item);
      return values.send(section, name, value);
    };
    const pump: SourcePump<unknown> = new SourcePump(items, sendItem, currentScope());
    const send = guard.begin();
    this.#sources++;
    const finish = (failure?: { error: unknown }): void => {
      if (failure && !output.stopped) send.reject(failure.error);
      else send.resolve(output.pace());
      this.#sourceFinished();
    };

    const waits = this.#line.busy;
    this.#line.add(SOURCE_WEIGHT * (pump.pushes ? 2 : 1) + section.weight + weight, () => {
      if (output.stopped) void pump.stop();
      else this.#line.hold();
      this.#running = pump;
      values.release();
      pump.run().then(
        () => values.add(0, finish),
        (error: unknown) => values.add(0, () => finish({ error })),
      );
    });
    // A hot observable will not wait for its turn, so its values do.
    if (waits && pump.pushes) {
      values.hold();
      pump.run().catch(ignore);
    }
    return send.promise;
  }

  #sourceFinished(): void {
    this.#running = undefined;
    this.#sources--;
    // A turn later, so that the handler's own `finally` comes first.
    if (this.#output.stopped && !this.hasSources) nextTurn(() => this.#owner.review());
    this.#line.release();
  }

  #closeInTurn(error: unknown): void {
    if (this.#output.stopped) return;
    this.stop();
    const { guard } = this.#owner;
    if (error !== undefined || !this.#handlerRunning || guard.doubtMs === 0)
      return this.#owner.streamClosed(error);
    this.#heldClose = new Alarm(() => this.handlerSettled());
    this.#heldClose.set(performance.now() + guard.doubtMs);
  }

  #dropHeldClose(): boolean {
    const held = this.#heldClose;
    this.#heldClose = undefined;
    held?.clear();
    return held !== undefined;
  }
}
