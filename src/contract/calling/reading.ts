import { READY } from '../../async/promises.js';
import { telemetry } from '../../bus/telemetry.js';
import { BusError } from '../../errors.js';
import type { Cursor, StreamMethod } from '../method.js';
import { isDeclaredError, RpcError } from '../rpc-error.js';
import { isBytes, isPending, validatorOf } from '../schema.js';
import { TableReader } from '../table.js';
import { backOff, MAX_FAILURES, sleep } from '../timing.js';
import { accept, receivedError, type Handling } from './answers.js';
import { cancelled } from './call-options.js';
import type { Reader } from './cold-stream.js';
import { cursorOfRaw, Landmarks, mayTransform, schemaOf } from './items.js';
import { Position } from './position.js';
import { givenUp, type Run, type Transport, type TransportCall } from './transport.js';

/** How a client's calls travel, and what it does with their answers. */
export interface ClientPlan {
  readonly transport: Transport;
  readonly queue: string;
  readonly handling: Handling;
}

/** A quiet stream that has lived this long was sound, and starts the count of failures anew as an item does. */
const SOUND_AFTER_MS = 60_000;
/** Bounds failures that are slow, as when the transport has retried each of them. */
const HOPELESS_AFTER_MS = 30_000;

/** One reading of a stream: as many calls as it takes to deliver each item once. */
export class Reading<Item> {
  delivered = 0;
  readonly #plan: ClientPlan;
  readonly #method: StreamMethod;
  readonly #reader: Reader<Item>;
  #position: Position | undefined;
  /** Stands in for the position of a client that skips validation, until the stream first breaks. */
  #landmarks: Landmarks | undefined;

  constructor(plan: ClientPlan, method: StreamMethod, reader: Reader<Item>) {
    this.#plan = plan;
    this.#method = method;
    this.#reader = reader;
  }

  async run(call: TransportCall): Promise<void> {
    const { transport, queue, handling } = this.#plan;
    const needsCursors = call.resumable || call.cursor !== undefined || handling === 'relay';
    if (needsCursors && this.#method.cursor) this.#position = new Position(call.cursor);
    if (call.resumable && call.cursor === undefined && handling === 'parse' && mayTransform(this.#method))
      this.#landmarks = new Landmarks(this.#method);
    const deadline = performance.now() + call.timeout;
    let attempt = call;

    let failures = 0;
    let brokeAt: number | undefined;
    for (;;) {
      const [startedAt, deliveredBefore] = [performance.now(), this.delivered];
      let opened = false;
      try {
        const { runs = [] } = await transport(attempt);
        opened = true;
        for await (const run of runs) await this.#deliver(run);
        return;
      } catch (thrown) {
        const error = await receivedError(thrown, call, handling);
        if (!call.resumable || !this.#isBreak(error, opened)) throw error;
        const now = performance.now();
        const wasSound = this.delivered > deliveredBefore || now - startedAt > SOUND_AFTER_MS;
        failures = wasSound ? 0 : failures + 1;
        if (wasSound || brokeAt === undefined) brokeAt = now;
        const pause = wasSound ? 0 : backOff(failures);
        const isHopeless = failures >= MAX_FAILURES || (failures > 1 && now - brokeAt > HOPELESS_AFTER_MS);
        if (isHopeless || now + pause >= deadline) throw error;
        const cursor = await this.#prepareToResume(error, pause);
        attempt = { ...attempt, cursor, timeout: Math.max(1, deadline - performance.now()) };
        telemetry.observer?.resumed(queue, call.name);
      }
    }
  }

  async #deliver({ section, items, pace }: Run): Promise<void> {
    const method = this.#method;
    const reader = this.#reader;
    const position = this.#position;
    const landmarks = this.#landmarks;
    const { handling } = this.#plan;
    const schema = schemaOf(method, section);
    const inBytes = isBytes(schema);
    const validator = handling === 'validate' ? validatorOf(schema) : undefined;
    const isTyped = handling === 'validate' || (handling === 'parse' && !validatorOf(schema));

    for await (const element of items) {
      const table = pace && !inBytes ? TableReader.open(element) : undefined;
      const raw = table ?? element;
      do {
        let item = handling === 'relay' ? undefined : inBytes ? raw.data : raw.json();
        if (validator) {
          const verdict = validator.validate(item);
          item = accept(isPending(verdict) ? await verdict : verdict, 'item');
        }
        if (method.sections) item = { section, value: item };
        let cursor: unknown;
        if (position && !landmarks)
          cursor = isTyped ? method.cursor?.(item as never) : cursorOfRaw(method, section, raw);
        if (isPending(cursor)) cursor = await cursor;

        const pause = reader.notReady();
        if (pause) await pause;
        const turn = table && pace ? pace() : READY;
        if (turn !== READY) await turn;
        if (reader.aborted) throw cancelled(reader.signal.reason);
        if (landmarks) landmarks.pass(section, raw);
        else position?.advance(cursor);
        this.delivered++;
        reader.deliver((handling === 'relay' ? { section, raw, cursor } : item) as Item);
      } while (table?.next());
    }
  }

  /** Whether another call might go on. The transport has already waited for somebody to take one that never opened. */
  #isBreak(error: unknown, opened: boolean): boolean {
    if (givenUp.has(error as object)) return false;
    if (error instanceof BusError) {
      // Our own bus, once closed, refuses a call before it is under way.
      if (error.code === 'CLOSED') return opened || error.elapsedMs !== undefined;
      return (
        error.code === 'PEER_LOST' || error.code === 'DATA_LOSS' || (opened && error.code === 'NO_RESPONDERS')
      );
    }
    return error instanceof RpcError && error.code === 'UNAVAILABLE' && !isDeclaredError(error, this.#method);
  }

  /** Gives the cursor to go on from. */
  async #prepareToResume(cause: unknown, pause: number): Promise<Cursor | undefined> {
    const { signal } = this.#reader;
    const position = this.#position as Position;
    for (const cursor of this.#landmarks?.cursors() ?? []) position.advance(await cursor);
    if (this.delivered > 0) this.#landmarks = undefined;
    position.resume(cause);

    if (pause > 0) await sleep(pause, signal);
    if (signal.aborted) throw cancelled(signal.reason);
    return position.cursor;
  }
}
