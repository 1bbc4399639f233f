import { toJson, type Payload } from '../codec/bytes.js';
import { RECORD_COST } from '../codec/frame.js';
import {
  headerSize,
  nameSize,
  type SectionHeader,
  type SectionKind,
  type SectionPacket,
} from '../codec/packet.js';
import { BusError, invalid, show } from '../errors.js';
import { pace } from '../async/scheduler.js';
import { deferred, ignore, quietRejection, READY, type Deferred } from '../async/promises.js';
import type { ResultSender } from './result-sender.js';
import type { GuardedSend, SendGuard } from './send-guard.js';
import { SendLine } from './send-line.js';
import { checkSource, SourcePump, type Source } from './sources.js';

/** Where a writer's records go. Its owner calls `resume` on the writer once it is no longer `full`. */
export interface SectionSink {
  /** Both throw `TOO_LARGE`, having sent nothing. Neither keeps the bytes of `data`. */
  section(packet: SectionPacket<Payload>): void;
  element(name: string | undefined, data: Payload): void;
  /** Whether the producer should wait. */
  readonly full: boolean;
  /** The weight of what waits here. */
  readonly queuedBytes: number;
}

export interface WriterOptions {
  readonly guard: SendGuard;
  readonly maxBufferedBytes: number;
  /** The handler has closed the stream, with `error` unless that is `undefined`. */
  readonly onClose: (error: unknown) => void;
  /** Something cannot be sent, so the stream cannot be whole. Must call `stop` on the writer. */
  readonly onBreak: (error: BusError) => void;
  /** A mistake of the handler's that no caller can be told of, such as a send after `close`. */
  readonly onMisuse: (error: BusError) => void;
}

interface OpenSection extends SectionHeader {
  /** A section goes out with its first element. */
  started: boolean;
}

/** Roughly what a source that waits its turn weighs. */
const SOURCE_COST = 1024;

/** The `ResultSender`: checks and serialises each send as it is made, and keeps their order. */
export class SectionWriter implements ResultSender {
  /** Whether any element has gone to the sink. */
  started = false;
  readonly #options: WriterOptions;
  readonly #sink: SectionSink;
  #section: OpenSection | undefined;
  readonly #waiting = { bytes: 0 };
  /** Held while a source is being sent. */
  readonly #line = new SendLine(this.#waiting);
  #running: { pump: { stop(): void }; send: GuardedSend } | undefined;
  #room: Deferred | undefined;
  #closeCalled = false;
  #closeHeld = false;
  #handlerRunning = true;
  #stopped = false;
  #rejection: Promise<void> | undefined;

  constructor(sink: SectionSink, options: WriterOptions) {
    this.#options = options;
    this.#sink = sink;
  }

  startArraySection(type: string, path: readonly string[] = []): void {
    this.#start('array', type, path);
  }

  startMapSection(type: string, path: readonly string[] = []): void {
    this.#start('map', type, path);
  }

  sendElement(name: string, value: unknown): Promise<void> {
    if (this.#ignoresSends()) return this.#afterEnd();
    try {
      const section = this.#section;
      if (section === undefined) throw invalid('start an array or map section before sending an element');
      return this.#sendInTurn(this.#line, section, name, value);
    } catch (error) {
      return this.#options.guard.refuse(error);
    }
  }

  objectSection(type: string, path: readonly string[], value: unknown): Promise<void> {
    if (this.#ignoresSends()) return this.#afterEnd();
    try {
      return this.#sendInTurn(this.#line, this.#start('object', type, path), '', value);
    } catch (error) {
      return this.#options.guard.refuse(error);
    }
  }

  sendArraySection(type: string, path: readonly string[], source: Source<unknown>): Promise<void> {
    return this.#sendSource('array', type, path, source);
  }

  sendMapSection(type: string, path: readonly string[], entries: Source<unknown>): Promise<void> {
    return this.#sendSource('map', type, path, entries);
  }

  close(error?: unknown): void {
    if (this.#ignoresSends()) return;
    this.#closeCalled = true;
    this.#inTurn(this.#line, 0, () => this.#stopped || this.#closeInTurn(error ?? undefined));
  }

  /** The handler has returned or thrown, so a close that waited to see which may go out. */
  handlerSettled(): void {
    this.#handlerRunning = false;
    if (this.#closeHeld) this.#options.onClose(undefined);
    this.#closeHeld = false;
  }

  #closeInTurn(error: unknown): void {
    this.stop();
    // This may be a `finally` block, with the failure of a send on its way out of the handler.
    this.#closeHeld = error === undefined && this.#handlerRunning && this.#options.guard.sawFailure;
    if (!this.#closeHeld) this.#options.onClose(error);
  }

  /** The sink has room again. */
  resume(): void {
    this.#room?.resolve();
    this.#room = undefined;
  }

  /** Ends all sending and finalises the source. Later sends reject with `reason`, or are ignored. */
  stop(reason?: unknown): void {
    this.#closeHeld = false;
    if (this.#stopped) return;
    this.#stopped = true;
    if (reason !== undefined) this.#rejection = quietRejection(reason);
    this.#room?.resolve(this.#rejection);
    this.#running?.pump.stop();
    this.#finishSource(this.#running?.send);
  }

  #ignoresSends(): boolean {
    this.#options.guard.check();
    return this.#stopped || this.#closeCalled;
  }

  /** Paced too, so that a loop which carries on regardless cannot starve the process. */
  #afterEnd(): Promise<void> {
    const pause = pace();
    const rejection = this.#rejection;
    if (rejection === undefined) return pause;
    if (pause === READY) return rejection;
    const later = deferred();
    void pause.then(() => later.resolve(rejection));
    return later.promise;
  }

  #start(kind: SectionKind, type: string, path: readonly string[] = []): OpenSection {
    this.#section = undefined;
    headerSize({ kind, type, path });
    const section = { kind, type, path: [...path], started: false };
    if (kind !== 'object') this.#section = section;
    return section;
  }

  #inTurn(line: SendLine, cost: number, step: () => unknown): void {
    line.add(cost, () => {
      this.#options.guard.check();
      step();
    });
  }

  #sendInTurn(line: SendLine, section: OpenSection, name: string, value: unknown): Promise<void> {
    const data = serialise(section, name, value);
    if (!line.busy) return this.#write(section, name, data);
    if (data === undefined) return pace();
    if (!this.#checkBuffered()) return this.#afterEnd();

    const snapshot = typeof data === 'string' ? data : new Uint8Array(data);
    const sent = deferred();
    this.#inTurn(line, snapshot.length + RECORD_COST, () =>
      sent.resolve(this.#write(section, name, snapshot)),
    );
    return sent.promise;
  }

  #write(section: OpenSection, name: string, data: Payload | undefined): Promise<void> {
    if (this.#stopped || !this.#checkBuffered()) return this.#afterEnd();
    if (data === undefined) return pace();
    const sink = this.#sink;
    try {
      if (section.started) sink.element(section.kind === 'map' ? name : undefined, data);
      else sink.section({ kind: section.kind, type: section.type, path: section.path, name, data });
    } catch (error) {
      this.#options.onBreak(error as BusError);
    }
    if (this.#stopped) return this.#afterEnd();
    this.started = section.started = true;
    return sink.full ? (this.#room ??= deferred()).promise : pace();
  }

  #checkBuffered(): boolean {
    if (this.#sink.queuedBytes + this.#waiting.bytes <= this.#options.maxBufferedBytes) return true;
    const limit = `maxBufferedBytes (${this.#options.maxBufferedBytes})`;
    const message = `the handler got ${limit} ahead of the reader, with an observable or with sends it did not await`;
    this.#options.onBreak(new BusError('SLOW_CONSUMER', message));
    return false;
  }

  #sendSource(
    kind: SectionKind,
    type: string,
    path: readonly string[],
    source: Source<unknown>,
  ): Promise<void> {
    const ignored = this.#ignoresSends() || !this.#checkBuffered();
    let section: OpenSection;
    try {
      checkSource(source);
      section = this.#start(kind, type, path);
    } catch (error) {
      return ignored ? this.#afterEnd() : this.#options.guard.refuse(error);
    }
    const values = new SendLine(this.#waiting);
    const pump = new SourcePump(source, (item) => {
      if (kind === 'array') return this.#sendInTurn(values, section, '', item);
      if (!Array.isArray(item)) throw invalid(`a map section takes [name, value] pairs, not ${show(item)}`);
      return this.#sendInTurn(values, section, item[0] as string, item[1]);
    });
    if (ignored) {
      pump.stop();
      return this.#afterEnd();
    }

    const send = this.#options.guard.begin();
    this.#inTurn(this.#line, SOURCE_COST, () => {
      this.#line.hold();
      this.#running = { pump, send };
      values.release();
      if (!this.#stopped) return this.#awaitSource(pump.run(), send);
      pump.stop();
      this.#finishSource(send);
    });
    // A hot observable will not wait for its turn, so its values do.
    if (pump.pushes && this.#running?.send !== send && !this.#stopped) {
      values.hold();
      pump.run().catch(ignore);
    }
    return send.promise;
  }

  #awaitSource(done: Promise<void>, send: GuardedSend): void {
    done.then(
      () => this.#finishSource(send),
      (error: unknown) => {
        if (this.#running?.send === send) send.reject(error);
        this.#finishSource(send);
      },
    );
  }

  #finishSource(send: GuardedSend | undefined): void {
    if (send === undefined || this.#running?.send !== send) return;
    this.#running = undefined;
    send.resolve(this.#rejection);
    this.#line.release();
  }
}

/** Nothing for a value that is not sent. */
function serialise(section: SectionHeader, name: string, value: unknown): Payload | undefined {
  if (value === null || value === undefined) return undefined;
  if (section.kind === 'map') nameSize(name);
  return value instanceof Uint8Array ? value : toJson(value, 'the element');
}
