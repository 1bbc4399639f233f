import { READY } from '../../async/promises.js';
import { bytesOfChunk } from '../../async/upload-source.js';
import { HOOKS } from '../../bus/handler.js';
import { invalid, show } from '../../errors.js';
import type { ResultSender } from '../../sections/result-sender.js';
import { batchedIn } from '../batch.js';
import { checkpoint, checkpointIn } from '../checkpoint.js';
import type { Cursor } from '../cursor-types.js';
import { misfitOf } from '../cursor.js';
import { checkFinite, toJson } from '../json.js';
import type { StreamMethod } from '../method.js';
import { resumeFailed } from '../rpc-error.js';
import { isBytes } from '../schema.js';
import { CHECKPOINT_SECTION, isOn, PARAMETER, RESUMED } from '../wire.js';
import type { ServedCall } from './served-call.js';
import { GatheredRows, writeTable } from './table-writer.js';

const encoder = new TextEncoder();
/** The bus leaves `null` out of a stream, but sends bytes as they are. */
const NULL = encoder.encode('null');
/** Leaves room in the limits for a section's header, and for what is on its way. */
const TABLE_SHARE = 1 / 8;
/** So many rows go singly after a section's first, before any are gathered, which a short stream would not gain by. */
const SINGLE_ROWS = 7;
/** So many go singly after a row that fits no table, since the try may have cost as much as sending it. */
const ROWS_AFTER_MISFIT = 32;

/** An item that has been copied, or written as JSON, ahead of its turn. */
class Captured {
  readonly section: string;
  readonly data: Uint8Array;

  constructor(section: string, data: Uint8Array) {
    this.section = section;
    this.data = data;
  }
}

/** Writes what a stream's handler yields as sections and elements. */
export class ItemWriter {
  readonly #call: ServedCall;
  readonly #method: StreamMethod;
  readonly #open: () => ResultSender;
  readonly #path: readonly string[];
  readonly #takesTables: boolean;
  /** The array section that is open. */
  #section: string | undefined;
  #singleRowsLeft = 0;
  /** Rows of that section that have been yielded in quick succession, and will go as one table. */
  #gathered: GatheredRows | undefined;
  #flushIsDue = false;

  /** @param open Opens the stream, or gives it again. */
  constructor(call: ServedCall, method: StreamMethod, open: () => ResultSender) {
    const { query } = call.request;
    this.#call = call;
    this.#method = method;
    this.#open = open;
    this.#path = query[PARAMETER.cursor] ? [RESUMED] : [];
    this.#takesTables = isOn(query[PARAMETER.tables]);
  }

  /**
   * Sends an item, a batch or a checkpoint, and returns what to wait for before the next.
   * @param isAwaited False for an observable, whose next value may come at any time.
   */
  send(yielded: unknown, isAwaited: boolean): Promise<void> {
    const values = batchedIn(yielded);
    if (values) {
      const areItems = this.#method.sections === undefined && !values.some(isMarked);
      return areItems ? this.#sendAll(this.#call.route.name, values) : this.#sendEach(values, isAwaited);
    }
    const cursor = checkpointIn(yielded);
    if (cursor !== undefined) return this.#sendCheckpoint(cursor);
    if (yielded instanceof Captured) return this.#enter(yielded.section).sendElement('', yielded.data);
    const section = this.#sectionOf(yielded);
    const value = this.#valueOf(yielded);
    const inner = this.#method.sections && batchedIn(value);
    if (inner) return this.#sendAll(section, inner);
    return (
      this.#gather(section, value) ?? this.#enter(section).sendElement('', this.#element(section, value))
    );
  }

  sendLast(yielded: unknown): Promise<void> {
    try {
      return this.send(yielded, true);
    } finally {
      this.flush();
    }
  }

  /** Sends the rows that have been gathered. */
  flush(): void {
    if (this.#gathered?.isEmpty !== false) return;
    const sent = this.#open().sendElement('', this.#gathered.take());
    // Nobody waits for this send. The next row goes by itself, so that its own send holds the handler back.
    if (sent !== READY) this.#singleRowsLeft = 1;
  }

  /** Nothing if the row has to go by itself. A table leaves when it is full, or as soon as the handler waits. */
  #gather(section: string, row: unknown): Promise<void> | undefined {
    const hooks = this.#call.sender[HOOKS];
    if (section !== this.#section || this.#singleRowsLeft-- > 0 || !this.#takesTables || !hooks)
      return undefined;
    const rows = (this.#gathered ??= new GatheredRows(this.#open().maxElementBytes * TABLE_SHARE));
    if (this.#inBytes(section) || !rows.add(row)) {
      if (rows.isEmpty) this.#singleRowsLeft = ROWS_AFTER_MISFIT;
      return undefined;
    }
    if (rows.isFull) return this.#open().sendElement('', rows.take());
    if (!this.#flushIsDue) hooks.whenIdle(() => this.#flushOnIdle());
    this.#flushIsDue = true;
    return this.#call.route.pace();
  }

  #flushOnIdle(): void {
    this.#flushIsDue = false;
    this.flush();
  }

  /** Sends the values of one section, up to the first that is refused. The bus captures them at once. */
  #sendAll(section: string, values: readonly unknown[]): Promise<void> {
    if (values.length === 0) {
      this.#open();
      return READY;
    }
    const out = this.#enter(section);
    const mayBeTable = this.#takesTables && !this.#inBytes(section);
    const table = mayBeTable && writeTable(values, out.maxElementBytes * TABLE_SHARE);
    if (table) return out.sendElement('', table);
    const elements: unknown[] = [];
    try {
      for (const value of values) elements.push(this.#element(section, value));
    } catch (error) {
      return out.sendElements(elements).then(() => Promise.reject(error));
    }
    return out.sendElements(elements);
  }

  /** Sends keep their order, and a failure lasts, so the last one speaks for all. */
  #sendEach(items: readonly unknown[], isAwaited: boolean): Promise<void> {
    let sent = READY;
    for (let at = 0; at < items.length; at++) {
      if (sent !== READY && isAwaited) return this.#sendLater(sent, items.slice(at));
      sent = this.send(items[at], isAwaited);
    }
    return sent;
  }

  /** Captures the items now, and sends them at the reader's pace. */
  async #sendLater(before: Promise<void>, items: readonly unknown[]): Promise<void> {
    const captured = items.flatMap((item) => this.#capture(item));
    await before;
    for (const item of captured) {
      const sent = this.send(item, true);
      if (sent !== READY) await sent;
    }
  }

  #capture(yielded: unknown): unknown[] {
    const items = batchedIn(yielded);
    if (items) return items.flatMap((item) => this.#capture(item));
    const cursor = checkpointIn(yielded);
    if (cursor !== undefined) return [checkpoint(structuredClone(cursor))];
    const section = this.#sectionOf(yielded);
    const value = this.#valueOf(yielded);
    return (batchedIn(value) ?? [value]).map((each) => {
      const element = this.#element(section, each);
      const data = ArrayBuffer.isView(element)
        ? bytesOfChunk(element).slice()
        : encoder.encode(toJson(element, 'an item'));
      return new Captured(section, data);
    });
  }

  #sendCheckpoint(cursor: Cursor): Promise<void> {
    const { route, request } = this.#call;
    const misfit = this.#method.cursor ? misfitOf(this.#method, cursor) : 'the method has no cursor';
    if (misfit) throw invalid(`${route.name} cannot yield this checkpoint: ${misfit}`);
    this.#checkCursorRead();
    const out = this.#open();
    if (!isOn(request.query[PARAMETER.checkpoints])) return this.#call.route.pace();
    this.flush();
    this.#section = undefined;
    return out.objectSection(CHECKPOINT_SECTION, this.#path, cursor);
  }

  #enter(section: string): ResultSender {
    this.flush();
    if (section === this.#section) return this.#open();
    this.#singleRowsLeft = SINGLE_ROWS;
    this.#checkCursorRead();
    const out = this.#open();
    out.startArraySection(section, this.#path);
    this.#section = section;
    return out;
  }

  #checkCursorRead(): void {
    if (this.#call.cursorUnread)
      throw resumeFailed('the handler did not read ctx.cursor before its first item');
  }

  #sectionOf(item: unknown): string {
    const { sections } = this.#method;
    if (sections === undefined) return this.#call.route.name;
    const { section } = (item ?? {}) as { section?: unknown };
    if (typeof section === 'string' && sections[section]) return section;
    const known = Object.keys(sections).join(', ');
    throw invalid(`an item must be { section, value } with one of ${known}, not ${show(section ?? item)}`);
  }

  #valueOf(item: unknown): unknown {
    return this.#method.sections ? (item as { value?: unknown }).value : item;
  }

  #inBytes(section: string): boolean {
    const { sections, item } = this.#method;
    return isBytes(sections ? sections[section] : item);
  }

  /** Throws `INVALID_ARGUMENT` for a value that would not arrive as it is. */
  #element(section: string, value: unknown): unknown {
    if (this.#inBytes(section)) {
      if (ArrayBuffer.isView(value)) return value;
      throw invalid(`an item of ${section} must be a Uint8Array, not ${show(value)}`);
    }
    if (value === undefined) throw invalid('an item cannot be undefined; null is a value');
    if (ArrayBuffer.isView(value)) throw invalid('an item cannot be bytes, unless its schema is `bytes`');
    checkFinite(value, 'an item');
    return value ?? NULL;
  }
}

function isMarked(value: unknown): boolean {
  return batchedIn(value) !== undefined || checkpointIn(value) !== undefined;
}
