import { telemetry } from '../../bus/telemetry.js';
import { BusError, show } from '../../errors.js';
import type { Cursor, StreamMethod } from '../method.js';
import { invalidOutput, isDeclaredError, RpcError } from '../rpc-error.js';
import { isBytes, isPending, validatorOf, type Schema } from '../schema.js';
import { backOff, sleep } from '../timing.js';
import { accept, receivedError, type Handling } from './answers.js';
import { cancelled } from './call-options.js';
import type { Reader } from './cold-stream.js';
import { Position } from './position.js';
import type { RawValue, Run, Transport, TransportCall } from './transport.js';

/** An item as a relay delivers it. */
export interface RelayedItem {
  readonly section: string;
  readonly raw: RawValue;
  readonly cursor: Cursor | undefined;
}

/** Failures in a row, without an item between them. With their pauses they take about 14 s. */
const MAX_FAILURES = 24;
/** A quiet stream that has lived this long was sound, and starts the count anew as an item does. */
const SOUND_AFTER_MS = 60_000;
const BROKEN = ['PEER_LOST', 'DATA_LOSS', 'NO_RESPONDERS'];

/** One reading of a stream: as many calls as it takes to deliver each item once. */
export class Reading<Item> {
  delivered = 0;
  readonly #transport: Transport;
  readonly #queue: string;
  readonly #method: StreamMethod;
  readonly #handling: Handling;
  readonly #reader: Reader<Item>;
  #position: Position | undefined;
  /**
   * A cursor comes from a validated item. A client that skips validation keeps the first item and
   * the last two as they came, and validates them only if the stream breaks.
   */
  #unvalidated: { section: string; raw: RawValue }[] | undefined;

  constructor(
    transport: Transport,
    queue: string,
    method: StreamMethod,
    handling: Handling,
    reader: Reader<Item>,
  ) {
    this.#transport = transport;
    this.#queue = queue;
    this.#method = method;
    this.#handling = handling;
    this.#reader = reader;
  }

  async run(call: TransportCall): Promise<void> {
    const { signal } = this.#reader;
    const deadline = performance.now() + call.timeout;
    const isTracked =
      this.#method.cursor && (call.resumable || call.cursor !== undefined || this.#handling === 'relay');
    const position = (this.#position = isTracked ? new Position(call.cursor) : undefined);
    if (position && this.#handling === 'parse' && call.cursor === undefined) this.#unvalidated = [];
    let attempt: TransportCall = call.resumable ? { ...call, retry: false } : call;

    for (let failures = 0; ;) {
      const [startedAt, deliveredBefore] = [performance.now(), this.delivered];
      let opened = false;
      try {
        const { runs = [] } = await this.#transport(attempt);
        opened = true;
        for await (const run of runs) await this.#deliver(run);
        return;
      } catch (thrown) {
        const error = await receivedError(thrown, call, this.#handling);
        if (!position || !call.resumable || !this.#isBreak(error, opened)) throw error;
        const progressed = this.delivered > deliveredBefore || performance.now() - startedAt > SOUND_AFTER_MS;
        failures = progressed ? 0 : failures + 1;
        if (failures >= MAX_FAILURES) throw error;
        if (failures > 0) await sleep(Math.min(backOff(failures), deadline - performance.now()), signal);
        await this.#catchUp(position);
        position.resume(error);
        const timeout = deadline - performance.now();
        if (signal.aborted) throw cancelled(signal.reason);
        if (timeout < 1)
          throw new BusError('TIMEOUT', 'the stream timed out before it could go on', { cause: error });
        attempt = { ...attempt, cursor: position.cursor, timeout };
        telemetry.observer?.resumed(this.#queue, call.name);
      }
    }
  }

  async #deliver({ section, items }: Run): Promise<void> {
    const reader = this.#reader;
    const { signal } = reader;
    const { sections, cursor: cursorOf } = this.#method;
    const schema = this.#schemaOf(section);
    const inBytes = isBytes(schema);
    const validator = validatorOf(schema);
    const validates = this.#handling === 'validate';
    const relays = this.#handling === 'relay';
    const position = this.#position;

    for await (const raw of items) {
      let item = relays ? undefined : inBytes ? raw.data : raw.json();
      if (validates && validator) {
        const verdict = validator.validate(item);
        item = accept(isPending(verdict) ? await verdict : verdict, 'item');
      }
      if (sections) item = { section, value: item };
      let typed = item;
      if (position && !validates && !this.#unvalidated) {
        const validated = this.#validateAside(section, raw);
        typed = isPending(validated) ? await validated : validated;
      }

      const pause = reader.notReady();
      if (pause) await pause;
      if (signal.aborted) throw cancelled(signal.reason);
      if (this.#unvalidated) this.#keep(this.#unvalidated, section, raw);
      else position?.advance(cursorOf?.(typed as never));
      this.delivered++;
      reader.deliver((relays ? { section, raw, cursor: position?.cursor } : item) as Item);
    }
  }

  #schemaOf(section: string): Schema | undefined {
    const { item, sections } = this.#method;
    const schema = sections ? sections[section] : item;
    if (sections && !schema)
      throw invalidOutput([{ message: `there is no section ${show(section)}` }], 'item');
    return schema;
  }

  #keep(kept: { section: string; raw: RawValue }[], section: string, raw: RawValue): void {
    if (kept.length === 3) kept[1] = kept.pop() as (typeof kept)[number];
    kept.push({ section, raw });
  }

  async #catchUp(position: Position): Promise<void> {
    for (const { section, raw } of this.#unvalidated ?? [])
      position.advance(this.#method.cursor?.((await this.#validateAside(section, raw)) as never));
    if (this.delivered > 0) this.#unvalidated = undefined;
  }

  /** The item as its cursor function expects it, or a promise of that. An invalid one stays as it came. */
  #validateAside(section: string, raw: RawValue): unknown {
    const schema = this.#schemaOf(section);
    const value: unknown = isBytes(schema) ? raw.data : JSON.parse(raw.text());
    const verdict = validatorOf(schema)?.validate(value) ?? { value };
    const itemOf = (settled: Awaited<typeof verdict>): unknown => {
      const typed = settled.issues ? value : settled.value;
      return this.#method.sections ? { section, value: typed } : typed;
    };
    return isPending(verdict) ? verdict.then(itemOf) : itemOf(verdict);
  }

  /** Whether another call might go on. `CLOSED` is the service's once a stream is open, and our own bus's before. */
  #isBreak(error: unknown, opened: boolean): boolean {
    if (error instanceof BusError) return BROKEN.includes(error.code) || (opened && error.code === 'CLOSED');
    return error instanceof RpcError && error.code === 'UNAVAILABLE' && !isDeclaredError(error, this.#method);
  }
}
