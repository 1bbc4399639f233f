import type { Message } from '@bufbuild/protobuf';
import { SILENT_TICKS_LIMIT, TICKS_PER_HEARTBEAT, type Ticking } from '../flow/ticker.js';
import { BusError, toBusError } from '../errors.js';
import type { Stream } from '../sections/section.js';
import { Call, type CallPlan } from './call.js';
import { cancelAtServer } from './cancellation.js';
import { ItemBuffer } from './item-buffer.js';
import { isKeepAlive } from './payloads.js';
import { checkSingleReply } from './single-calls.js';
import { heartbeatSubject } from './subjects.js';

/** The failures that are our own decision to stop, of which the server has to be told. */
const CANCELLING = ['CANCELLED', 'SLOW_CONSUMER', 'MALFORMED', 'DATA_LOSS', 'CLOSED'];

/** Twice the time between heartbeats. */
const OVERDUE_MS = 2000;

/** A call whose outcome is a stream. */
abstract class ManyCall<Plan extends CallPlan> extends Call<Plan> {
  protected count = 0;
  readonly #buffer = new ItemBuffer({
    maxBytes: this.plan.host.context.limits.maxBufferedBytes,
    decode: (data) => this.#decode(data),
    onLeft: () => this.abort(undefined),
  });

  open(): Stream<Message> {
    this.start();
    return this.#buffer.stream;
  }

  mayHaveMissed(): void {
    const fault = `the connection moved during the call to ${this.plan.subject}, and items may be lost or repeated`;
    this.fail(new BusError('DATA_LOSS', fault));
  }

  protected deliver(data: Uint8Array): void {
    this.count++;
    this.#buffer.push(data);
  }

  /** Reading on could deliver items from after a gap; the count only shows one at the end. */
  protected override disconnected(): void {
    this.fail(new BusError('DATA_LOSS', `the connection dropped during the call to ${this.plan.subject}`));
  }

  protected settle(error: BusError | undefined): void {
    this.#buffer.end(error);
  }

  #decode(data: Uint8Array): Message {
    try {
      return this.plan.payloads.decode(this.plan.method.output, data);
    } catch (thrown) {
      const error = toBusError(thrown, 'MALFORMED');
      this.fail(error);
      throw this.failureOf(error);
    }
  }
}

/** One request, and a reply from each of several servers. */
export class PollCall extends ManyCall<CallPlan & { readonly wanted: number | undefined }> {
  protected override read(data: Uint8Array): void {
    checkSingleReply(this.plan, data);
    this.deliver(data);
    if (this.count === this.plan.wanted) this.end();
  }

  protected override expire(error: BusError): void {
    this.end(this.plan.wanted === undefined && this.count > 0 ? undefined : error);
  }
}

/** A streamed reply: counts the items, sends heartbeats, and notices a silent server. */
export class StreamCall extends ManyCall<CallPlan> implements Ticking {
  /** Set once the request has gone out. */
  #heartbeats: string | undefined;
  #ticks = 0;
  #silentTicks = 0;
  #beatAt = performance.now();

  tick(): void {
    const { subject } = this.plan;
    if (++this.#silentTicks >= SILENT_TICKS_LIMIT)
      this.fail(new BusError('PEER_LOST', `the server of ${subject} has been silent for 5 seconds`));
    else if (++this.#ticks % TICKS_PER_HEARTBEAT === 0) this.#beat();
  }

  override publishDenied(subject: string, error: BusError): boolean {
    if (subject !== this.#heartbeats) return super.publishDenied(subject, error);
    this.fail(error);
    return true;
  }

  protected override published(): void {
    this.#heartbeats = this.address && heartbeatSubject(this.address.subject);
    this.plan.host.context.ticker.add(this);
    this.streamOpened();
  }

  protected override read(data: Uint8Array): void {
    this.#silentTicks = 0;
    // A reader that is far behind gets the whole event loop, and then no tick comes.
    if (performance.now() - this.#beatAt > OVERDUE_MS) this.#beat();
    if (isKeepAlive(data)) return;
    const { payloads, subject } = this.plan;
    const sent = payloads.endIn(data);
    if (sent === undefined) return this.deliver(data);
    if (sent === this.count % 2 ** 32) return this.end();
    throw new BusError('DATA_LOSS', `${subject} sent ${sent} items, but ${this.count} arrived`);
  }

  protected override settle(error: BusError | undefined): void {
    const { host, payloads } = this.plan;
    host.context.ticker.delete(this);
    if (this.address && error && CANCELLING.includes(error.code)) {
      const repeat = !this.heard && error.code === 'CANCELLED';
      const lastbeat = payloads.encodeHeartbeat(true);
      this.log?.note('cancel', lastbeat);
      cancelAtServer(host.context, this.address.subject, lastbeat, repeat);
    }
    super.settle(error);
  }

  #beat(): void {
    this.#beatAt = performance.now();
    const beat = this.plan.payloads.encodeHeartbeat(false);
    this.log?.note('heartbeat', beat);
    if (this.#heartbeats) this.plan.host.context.transport.notify(this.#heartbeats, beat);
  }
}
