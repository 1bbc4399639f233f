import { SILENT_TICKS_LIMIT, TICKS_PER_HEARTBEAT, type Ticking } from '../flow/ticker.js';
import { RECORD_COST } from '../codec/frame.js';
import { BusError, toBusError } from '../errors.js';
import { READY } from '../async/promises.js';
import { pace, timeIsUp } from '../async/scheduler.js';
import { nextTurn } from '../async/turns.js';
import { currentScope } from '../async/scope.js';
import { checkSource, SourcePump, type Source } from '../async/source-pump.js';
import type { Subscription } from '../transport/transport.js';
import { Exchange, type ExchangeHost, type ExchangePlan } from './exchange.js';
import { NrpcError } from './nrpc-error.js';
import { KEEP_ALIVE } from './payloads.js';
import { heartbeatSubject } from './subjects.js';

/** What a Go server says when it has given up on a caller. */
const cancelledError = (): NrpcError => new NrpcError('CLIENT', 'context canceled');

/** A call with a streamed reply. It keeps in touch with its caller from the start, also while it waits. */
export class StreamExchange extends Exchange implements Ticking {
  readonly #reply: string;
  readonly #heartbeats: Subscription;
  #pump: SourcePump<unknown> | undefined;
  #count = 0;
  #ticks = 0;
  #silentTicks = 0;
  /** What was published and is not yet known to have left this process. */
  #unflushedBytes = 0;
  #flushing: Promise<void> | undefined;

  /** Throws `CLOSED`. */
  constructor(host: ExchangeHost, plan: ExchangePlan & { reply: string }, data: Uint8Array) {
    super(host, plan, data);
    const { transport, ticker } = host.context;
    this.#reply = plan.reply;
    this.#heartbeats = transport.subscribe(heartbeatSubject(plan.reply), {
      onMessage: ({ data }) => this.#heartbeat(data),
      onError: (error) => this.#break(error),
    });
    ticker.add(this);
  }

  tick(): void {
    if (++this.#silentTicks >= SILENT_TICKS_LIMIT)
      this.interrupt(new BusError('PEER_LOST', 'the caller has been silent for 5 seconds'), cancelledError());
    else if (++this.#ticks % TICKS_PER_HEARTBEAT === 0) this.#keepAlive();
  }

  /** Items after a gap would reach the caller before the count could show it. */
  override connectionChanged(): void {
    if (this.decided || this.context.transport.connected) return super.connectionChanged();
    this.interrupt(new BusError('DATA_LOSS', "the server's connection dropped, so items may be lost"));
  }

  protected override async answer(result: unknown): Promise<void> {
    checkSource(result);
    const pump = (this.#pump = new SourcePump(
      result as Source<unknown>,
      (item) => this.#send(item),
      currentScope(),
    ));
    if (this.abortReason) return pump.stop();
    this.plan.record.streamOpened();
    // An observable must be heard from now on; any other source can wait with its first step.
    if (!pump.pushes && timeIsUp()) await pace();
    await pump.run();
    this.decide(this.plan.payloads.encodeEnd(this.#count % 2 ** 32));
  }

  protected override decide(last: Uint8Array | undefined): void {
    if (this.decided) return;
    this.#heartbeats.unsubscribe();
    this.context.ticker.delete(this);
    super.decide(last);
  }

  protected override abort(reason: BusError): void {
    super.abort(reason);
    if (this.decided) void this.#pump?.stop();
  }

  /** Only once the source has been finalised, which the abort that follows a decision starts. */
  protected override leave(): void {
    void READY.then(() => this.#pump?.stop()).then(() => super.leave());
  }

  #send(item: unknown): Promise<void> {
    const { transport, limits } = this.context;
    this.connectionChanged();
    if (this.#flushing && this.#unflushedBytes > limits.maxBufferedBytes) {
      const limit = `limits.maxBufferedBytes is ${limits.maxBufferedBytes}`;
      this.#break(new BusError('SLOW_CONSUMER', `an observable outran the connection: ${limit}`));
    }
    if (this.abortReason) throw this.abortReason;
    const data = this.encode(item);
    this.plan.record.log?.answer(data);
    transport.publish(this.#reply, data);
    this.#count++;
    this.#unflushedBytes += data.length + RECORD_COST;
    return this.#unflushedBytes < limits.windowBytes ? pace() : (this.#flushing ??= this.#flush());
  }

  /** The NATS client buffers without limit, and only a flush shows that the socket has kept up. */
  async #flush(): Promise<void> {
    const covered = this.#unflushedBytes;
    await this.context.transport.flush();
    this.#unflushedBytes -= covered;
    this.#flushing = undefined;
  }

  #keepAlive(): void {
    this.plan.record.log?.answer(KEEP_ALIVE);
    this.context.transport.notify(this.#reply, KEEP_ALIVE);
  }

  #heartbeat(data: Uint8Array): void {
    this.#silentTicks = 0;
    try {
      const last = this.plan.payloads.isLastbeat(data);
      this.plan.record.log?.note(last ? 'cancel' : 'heartbeat', data);
      if (last) this.#cancel();
    } catch (error) {
      this.interrupt(toBusError(error, 'MALFORMED'), cancelledError());
    }
  }

  /** As in Go, a source that ends at the signal still gets its `EOS`. Any other is cut off. */
  #cancel(): void {
    const reason = new BusError('NO_CONSUMER', 'the caller has cancelled the stream');
    if (!this.#pump) return this.interrupt(reason, cancelledError());
    this.abort(reason);
    nextTurn(() => this.interrupt(reason, cancelledError()));
  }

  #break(error: BusError): void {
    this.report(error);
    this.interrupt(error);
  }
}
