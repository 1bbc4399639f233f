import type { Message } from '@bufbuild/protobuf';
import { SILENT_TICKS_LIMIT, TICKS_PER_HEARTBEAT, type Ticking } from '../flow/ticker.js';
import { BusError } from '../errors.js';
import type { Stream } from '../sections/section.js';
import { Call } from './call.js';
import { cancelAtServer } from './cancellation.js';
import { ItemBuffer } from './item-buffer.js';
import { isKeepAlive } from './payloads.js';
import { readSingleReply, type RequestPlan } from './single-calls.js';
import { heartbeatSubject } from './subjects.js';

/** The failures that are our own decision to stop, of which the server has to be told. */
const CANCELLING = ['CANCELLED', 'SLOW_CONSUMER', 'MALFORMED', 'CLOSED'];

/** A call whose outcome is a stream. */
abstract class ManyCall<Plan extends RequestPlan> extends Call<Plan> {
  protected count = 0;
  readonly #buffer = new ItemBuffer(this.plan.host.context.limits.maxBufferedBytes, () =>
    this.abort(undefined),
  );

  open(): Stream<Message> {
    this.start();
    return this.#buffer.stream;
  }

  protected deliver(item: Message, size: number): void {
    this.count++;
    this.#buffer.push(item, size);
  }

  /** Reading on could deliver items from after a gap; the count only shows one at the end. */
  protected override disconnected(): void {
    this.fail(new BusError('DATA_LOSS', `the connection dropped during the call to ${this.plan.subject}`));
  }

  protected settle(error: BusError | undefined): void {
    this.#buffer.end(error);
  }
}

/** One request, and a reply from each of several servers. */
export class PollCall extends ManyCall<RequestPlan & { readonly wanted: number | undefined }> {
  protected override read(data: Uint8Array): void {
    this.deliver(readSingleReply(this.plan, data), data.length);
    if (this.count === this.plan.wanted) this.end();
  }

  protected override expire(error: BusError): void {
    this.end(this.plan.wanted === undefined && this.count > 0 ? undefined : error);
  }
}

/** A streamed reply: counts the items, sends heartbeats, and notices a silent server. */
export class StreamCall extends ManyCall<RequestPlan> implements Ticking {
  /** Set once the request has gone out. */
  #heartbeats: string | undefined;
  #ticks = 0;
  #silentTicks = 0;

  tick(): void {
    const { host, payloads, subject } = this.plan;
    if (++this.#silentTicks >= SILENT_TICKS_LIMIT)
      this.fail(new BusError('PEER_LOST', `the server of ${subject} has been silent for 5 seconds`));
    else if (++this.#ticks % TICKS_PER_HEARTBEAT === 0 && this.#heartbeats)
      host.context.transport.notify(this.#heartbeats, payloads.encodeHeartbeat(false));
  }

  override publishDenied(subject: string, error: BusError): boolean {
    if (subject !== this.#heartbeats) return super.publishDenied(subject, error);
    this.fail(error);
    return true;
  }

  protected override published(): void {
    this.#heartbeats = this.address && heartbeatSubject(this.address.subject);
    this.plan.host.context.ticker.add(this);
  }

  protected override read(data: Uint8Array): void {
    this.#silentTicks = 0;
    if (isKeepAlive(data)) return;
    const { payloads, output, subject } = this.plan;
    const reply = payloads.decodeReply(output, data);
    if (reply.kind === 'message') return this.deliver(reply.message, data.length);
    if (reply.count === this.count % 2 ** 32) return this.end();
    throw new BusError('DATA_LOSS', `${subject} sent ${reply.count} items, but ${this.count} arrived`);
  }

  protected override settle(error: BusError | undefined): void {
    const { host, payloads } = this.plan;
    host.context.ticker.delete(this);
    if (this.address && error && CANCELLING.includes(error.code)) {
      const repeat = !this.heard && error.code === 'CANCELLED';
      cancelAtServer(host.context, this.address.subject, payloads.encodeHeartbeat(true), repeat);
    }
    super.settle(error);
  }
}
