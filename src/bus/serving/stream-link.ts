import { GO_ON, NO_CONSUMER } from '../../codec/leading.js';
import type { Offer } from '../../codec/offer.js';
import { controlSubject } from '../../codec/control.js';
import { BusError, toBusError } from '../../errors.js';
import { FrameOutlet } from '../../sections/frame-outlet.js';
import type { Link, Outlet } from '../../sections/outlet.js';
import { LeadingOutlet, TrailingOutlet } from '../../sections/packet-outlets.js';
import type { Subscription } from '../../transport/transport.js';
import type { BusContext } from '../context.js';
import type { Queue } from '../options.js';
import type { ExchangeLog } from '../packet-log.js';
import { SILENT_TICKS_LIMIT, TICK_MS, TICKS_PER_HEARTBEAT, type Ticking } from '../../flow/ticker.js';

/** The service instance that an exchange belongs to. */
export interface Station {
  readonly context: BusContext;
  readonly queue: Queue;
  readonly instance: string;
}

export interface LinkOwner {
  readonly reply: string;
  readonly offer: Offer | undefined;
  readonly log: ExchangeLog | undefined;
  drained(): void;
  delivered(): void;
  /** The answer cannot go on, and the caller should be told. */
  interrupt(reason: BusError): void;
  /** The answer cannot go on, and there is nobody to tell. */
  abandon(reason: BusError): void;
}

/** As long as a Go handler waits. */
const ACKNOWLEDGEMENT_TICKS = 10_000 / TICK_MS;

/**
 * Joins an outlet to the connection, and listens to the requester at its other end.
 * It owns the stream's place in the ticker and, on the leading wire, its control inbox.
 */
export class StreamLink implements Link, Ticking {
  readonly outlet: Outlet;
  readonly #station: Station;
  readonly #owner: LinkOwner;
  #controlInbox: Subscription | undefined;
  #ticks = 0;
  #silentTicks = 0;

  constructor(station: Station, owner: LinkOwner) {
    this.#station = station;
    this.#owner = owner;
    const { limits, ticker } = station.context;
    const { offer } = owner;
    if (offer) {
      const largestBytes = Math.min(offer.largestBytes, limits.maxBufferedBytes);
      const windowBytes = Math.min(offer.windowBytes, limits.windowBytes);
      this.outlet = new FrameOutlet(this, { instance: station.instance, windowBytes, largestBytes });
      ticker.add(this);
    } else if (station.queue.wire === 'leading') {
      this.outlet = new LeadingOutlet(this, limits.windowBytes, () => this.#openControlInbox());
    } else {
      this.outlet = new TrailingOutlet(this, limits.windowBytes);
    }
  }

  get connected(): boolean {
    return this.#station.context.transport.connected;
  }

  get maxPayload(): number {
    return this.#station.context.transport.maxPayload;
  }

  publish(message: Uint8Array): void {
    this.#owner.log?.answer(message);
    try {
      this.#station.context.transport.publish(this.#owner.reply, message);
    } catch (error) {
      this.#owner.abandon(toBusError(error, 'CLOSED'));
    }
  }

  flush(): Promise<boolean> {
    return this.#station.context.transport.flush();
  }

  drained(): void {
    this.#owner.drained();
  }

  delivered(): void {
    this.#owner.delivered();
  }

  report(error: unknown): void {
    this.#station.context.transport.onError(error);
  }

  credit(consumed: number): void {
    this.#silentTicks = 0;
    if (this.outlet instanceof FrameOutlet) this.outlet.credit(consumed);
  }

  tick(): void {
    const { outlet } = this;
    if (outlet instanceof LeadingOutlet) {
      if (!outlet.awaitsAcknowledgement || ++this.#silentTicks !== ACKNOWLEDGEMENT_TICKS + 1) return;
      this.#owner.interrupt(new BusError('PEER_LOST', 'the caller has acknowledged nothing for 10 s'));
    } else if (outlet instanceof FrameOutlet) {
      if (outlet.announced && ++this.#silentTicks === SILENT_TICKS_LIMIT)
        this.#owner.interrupt(this.#silence());
      else if (++this.#ticks % TICKS_PER_HEARTBEAT === 0) outlet.heartbeat();
    }
  }

  release(): void {
    this.outlet.shut();
    this.#station.context.ticker.delete(this);
    this.#controlInbox?.unsubscribe();
  }

  /** A caller that gets to read this is alive, so the text speaks of what else it can be. */
  #silence(): BusError {
    const subject = controlSubject(this.#station.queue.name, this.#station.instance);
    const causes =
      'it is gone, or permissions or account exports keep its control messages from getting through';
    return new BusError(
      'PEER_LOST',
      `the handler has heard nothing from the caller on ${subject} for 5 s: ${causes}`,
    );
  }

  #openControlInbox(): string {
    const { transport, ticker } = this.#station.context;
    const subject = transport.newInbox();
    this.#controlInbox = transport.subscribe(subject, {
      onMessage: ({ data }) => {
        this.#silentTicks = 0;
        this.#owner.log?.control(data[0] === GO_ON ? 'go on' : 'no consumer', data);
        if (data[0] === GO_ON) (this.outlet as LeadingOutlet).acknowledge();
        else if (data[0] === NO_CONSUMER) this.#owner.abandon(callerLeft());
      },
      onError: (error) => {
        this.report(error);
        this.#owner.interrupt(error);
      },
    });
    ticker.add(this);
    return subject;
  }
}

export function callerLeft(): BusError {
  return new BusError('NO_CONSUMER', 'the caller has gone');
}
