import { READY } from '../../async/promises.js';
import { Timer } from '../../async/timer.js';
import { cancelled } from '../../transport/call-options.js';
import type { Cursor } from '../cursor-types.js';
import type { StreamMethod } from '../method.js';
import type { RawValue } from '../raw-value.js';
import { resumeFailed, RpcError } from '../rpc-error.js';
import { isPending, whenReady } from '../schema.js';
import { accept, type Handling } from './answers.js';
import type { Reader } from './cold-stream.js';
import { formOf, Landmarks, locateRaw, mayTransform, type ItemForm, type Located } from './items.js';
import { Place } from './place.js';
import type { PreparedCall } from './prepared-call.js';
import { TableReader } from './table-reader.js';
import type { Attempt, Items } from './transport.js';

const LOOK_BACK_MS = 3000;

interface ReadItem extends Located {
  /** What the application gets. */
  readonly item: unknown;
}

/** Hands a stream's items to its reader, attempt after attempt, and keeps its place. */
export class Delivery {
  delivered = 0;
  /** Whether the attempt under way has moved the stream on. */
  progressed = false;
  readonly place: Place;
  readonly #call: PreparedCall;
  readonly #method: StreamMethod;
  readonly #handling: Handling;
  readonly #reader: Reader<unknown>;
  readonly #keepsPlace: boolean;
  /** Stands in for the place of a client that skips validation, until that is first needed. */
  #landmarks: Landmarks | undefined;
  #lookBackTimer: Timer | undefined;
  #lookBackExpired = false;

  constructor(call: PreparedCall, method: StreamMethod, handling: Handling, reader: Reader<unknown>) {
    const { cursor } = call.options;
    this.#call = call;
    this.#method = method;
    this.#handling = handling;
    this.#reader = reader;
    this.place = new Place(method, cursor);
    this.#keepsPlace = !!method.cursor && (call.resumable || cursor !== undefined || handling === 'relay');
    if (call.resumable && cursor === undefined && handling === 'parse' && mayTransform(method))
      this.#landmarks = new Landmarks(method);
  }

  /** Says where an attempt starts. */
  begin(): { cursor: Cursor | undefined; delivered: number } {
    const { start, looksBack } = this.place;
    this.progressed = false;
    const delivered = (this.#call.relay?.delivered ?? 0) + this.delivered - (looksBack ? 1 : 0);
    return { cursor: start, delivered };
  }

  /** A look back from the very start has a time limit, since a feed that starts "now" never sends its first item again. */
  follow(attempt: Attempt): void {
    if (!this.place.looksBack || this.place.start !== undefined) return;
    const timer = (this.#lookBackTimer = new Timer(() => {
      this.#lookBackExpired = true;
      attempt.cancel(cancelled('the first item did not come again'));
    }));
    timer.set(performance.now() + LOOK_BACK_MS);
  }

  /** One loop that awaits only where it must: a promise costs more than a short item does. */
  async deliver(items: Items): Promise<void> {
    const { pace } = items;
    const method = this.#method;
    const reader = this.#reader;
    let form: ItemForm | undefined;
    try {
      for (let next = items.next(); next; next = items.next()) {
        if (!('raw' in next)) {
          await ('checkpoint' in next ? this.#pass(next.checkpoint) : next);
          continue;
        }
        const { section } = next;
        if (section !== form?.section) form = formOf(method, section, this.#handling);
        const table = pace && !form.inBytes ? TableReader.open(next.raw) : undefined;
        const raw = table ?? next.raw;
        do {
          const read = this.#read(form, raw);
          const item = 'item' in read ? read : await read;
          const pause = reader.notReady();
          if (pause) await pause;
          const turn = table && pace ? pace() : READY;
          if (turn !== READY) await turn;
          this.#handOver(section, raw, item);
        } while (table?.next());
      }
    } finally {
      items.close();
    }
    if (this.place.looksBack) throw resumeFailed('its last item is gone');
  }

  /** An attempt has failed. Returns true if it was a look back that came to nothing, so the next should follow at once. */
  endAttempt(error: unknown): boolean {
    const expired = this.#lookBackExpired;
    this.#lookBackTimer?.clear();
    this.#lookBackExpired = false;
    return ((expired || mayBeAboutCursor(error)) && this.place.stopLookingBack()) || expired;
  }

  /** Rejects if going on could skip items. */
  async checkResumable(cause: unknown): Promise<void> {
    await this.#readLandmarks();
    this.place.checkResumable(cause);
  }

  async prepareToResume(): Promise<void> {
    await this.#readLandmarks();
    this.place.resume();
  }

  #read(form: ItemForm, raw: RawValue): ReadItem | PromiseLike<ReadItem> {
    const value = this.#handling === 'relay' ? undefined : form.inBytes ? raw.data : raw.json();
    if (!form.validator) return this.#locate(form, raw, value);
    const verdict = form.validator.validate(value);
    if (!isPending(verdict)) return this.#locate(form, raw, accept(verdict, 'item'));
    return verdict.then((late) => this.#locate(form, raw, accept(late, 'item')));
  }

  #locate({ section, isTyped }: ItemForm, raw: RawValue, value: unknown): ReadItem | PromiseLike<ReadItem> {
    const method = this.#method;
    const item = method.sections ? { section, value } : value;
    if (!this.#followsItems) return { item, value, cursor: undefined };
    if (isTyped) return { item, value, cursor: method.cursor?.(item as never) };
    return whenReady(locateRaw(method, section, raw), (located) => ({ item, ...located }));
  }

  #handOver(section: string, raw: RawValue, { item, cursor, value }: ReadItem): void {
    const reader = this.#reader;
    if (reader.failure) throw reader.failure;
    this.#landmarks?.pass(section, raw);
    if (this.#followsItems && !this.place.advance(cursor, value)) return this.#lookBackTimer?.clear();
    this.delivered++;
    this.progressed = true;
    reader.deliver(this.#handling === 'relay' ? { section, raw, cursor } : item);
  }

  /** Whether the place moves with each item. */
  get #followsItems(): boolean {
    return this.#keepsPlace && !this.#landmarks;
  }

  async #pass(checkpoint: unknown): Promise<void> {
    if (!this.#keepsPlace) return;
    await this.#readLandmarks();
    this.#landmarks = undefined;
    // A relay's reader has then written out the item before.
    await this.#reader.notReady();
    if (this.#reader.failure) throw this.#reader.failure;
    if (this.place.checkpoint(checkpoint)) this.progressed = true;
    // Even one that changes nothing tells a gateway's client that its stream is open again.
    if (!this.place.looksBack) await this.#call.relay?.onCheckpoint?.(checkpoint as Cursor);
  }

  async #readLandmarks(): Promise<void> {
    const landmarks = this.#landmarks;
    if (!landmarks || this.delivered === 0) return;
    this.#landmarks = undefined;
    for (const location of landmarks.locations()) {
      const { cursor, value } = await location;
      this.place.advance(cursor, value);
    }
  }
}

/** A service may refuse an earlier cursor, as too old for instance. A fault or a bad login says nothing of it. */
function mayBeAboutCursor(error: unknown): boolean {
  if (!(error instanceof RpcError)) return false;
  return (
    error.code === 'RESUME_FAILED' || (error.status < 500 && ![401, 403, 408, 429].includes(error.status))
  );
}
