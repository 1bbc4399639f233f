import { controlSubject } from '../../codec/control.js';
import { requesterOf, type Offer } from '../../codec/offer.js';
import { BusError } from '../../errors.js';
import { FrameSender } from '../../flow/frame-sender.js';
import { LeadingSender, TrailingSender, type OpenInbox } from '../../flow/packet-senders.js';
import type { Paths } from '../../flow/path.js';
import { RepairingSender, type RepairTerms } from '../../flow/repairing-sender.js';
import type { FlowSender, Network, SenderPort } from '../../flow/sender.js';
import type { ReturnAddress, ServingSide } from './serving-side.js';

/** What a flow tells its exchange. */
export interface SenderEvents {
  hasRoom(): void;
  /** The last message has been published. */
  sent(): void;
  /** The caller needs nothing more. */
  confirmed(): void;
  callerLeft(): void;
  /** Frames are being sent again. */
  repaired(): void;
  interrupt(reason: BusError): void;
  report(error: unknown): void;
}

type Publisher = Pick<SenderPort, 'publish'>;

/** The one place where a service chooses the wire: by the request's offer, or else by its queue. */
export function openSender(
  side: ServingSide,
  to: ReturnAddress,
  events: SenderEvents,
  publisher: Publisher,
  wholeBytes?: number,
): FlowSender {
  const { windowBytes } = side.context.limits;
  const { offer } = to;
  const port = new AnswerPort(side, events, publisher);
  if (offer) {
    const terms = new AnswerTerms(side, offer, inboxKindOf(to), events, wholeBytes);
    return offer.version === 1 ? new FrameSender(port, terms) : new RepairingSender(port, terms);
  }
  if (side.queue.wire === 'trailing') return new TrailingSender(port, windowBytes);
  return new LeadingSender(port, windowBytes, controlInbox(side, to, events));
}

// These two are classes because V8 may decide to put an object literal in old memory. From there it
// would keep each ended exchange alive, which costs a busy service a quarter of its speed.

class AnswerPort implements SenderPort {
  readonly network: Network;
  readonly #events: SenderEvents;
  readonly #publisher: Publisher;

  constructor(side: ServingSide, events: SenderEvents, publisher: Publisher) {
    this.network = side.context.transport;
    this.#events = events;
    this.#publisher = publisher;
  }

  publish(message: Uint8Array): void {
    this.#publisher.publish(message);
  }

  onRoom(): void {
    this.#events.hasRoom();
  }

  onSent(): void {
    this.#events.sent();
  }

  onDone(): void {
    this.#events.callerLeft();
  }

  onBroken(error: BusError): void {
    this.#events.interrupt(error);
  }

  onLeft(): void {
    this.#events.callerLeft();
  }
}

class AnswerTerms implements RepairTerms {
  readonly instance: string;
  readonly windowBytes: number;
  readonly largestBytes: number;
  readonly wholeBytes: number | undefined;
  readonly paths: Paths;
  readonly peer: string;
  readonly inbox: string;
  readonly #side: ServingSide;
  readonly #events: SenderEvents;

  constructor(side: ServingSide, offer: Offer, inbox: string, events: SenderEvents, wholeBytes?: number) {
    const { limits, paths } = side.context;
    this.instance = side.instance;
    this.windowBytes = Math.min(offer.windowBytes, limits.windowBytes);
    this.largestBytes = Math.min(offer.largestBytes, limits.maxBufferedBytes);
    this.wholeBytes = wholeBytes;
    this.paths = paths;
    this.peer = requesterOf(offer.id);
    this.inbox = inbox;
    this.#side = side;
    this.#events = events;
  }

  silent(): BusError {
    return callerSilent(this.#side);
  }

  onRepair(): void {
    this.#events.repaired();
  }
}

/** Permissions go by an inbox's prefix. Replies to other accounts all share one, though each export has its own rule. */
export function inboxKindOf({ reply, offer }: ReturnAddress): string {
  return reply.startsWith('_R_.') && offer ? requesterOf(offer.id) : reply.slice(0, reply.indexOf('.'));
}

/** A caller that gets to read this is alive, so the text speaks of what else it can be. */
export function callerSilent({ queue, instance }: ServingSide): BusError {
  const silence = `the handler has heard nothing from the caller on ${controlSubject(queue.name, instance)} for 5 s`;
  const causes =
    'it is gone, or permissions or account exports keep its control messages from getting through';
  return new BusError('PEER_LOST', `${silence}: ${causes}`);
}

function controlInbox(
  { context: { transport } }: ServingSide,
  { log }: ReturnAddress,
  events: SenderEvents,
): OpenInbox {
  return (onByte) => {
    const subject = transport.newInbox();
    const subscription = transport.subscribe(subject, {
      onMessage({ data }) {
        log?.control(data);
        onByte(data[0]);
      },
      onError(error) {
        events.report(error);
        events.interrupt(error);
      },
    });
    return { subject, close: () => subscription.unsubscribe() };
  };
}
