import { controlSubject } from '../../codec/control.js';
import { requesterOf } from '../../codec/offer.js';
import { BusError } from '../../errors.js';
import { FrameSender } from '../../flow/frame-sender.js';
import { LeadingSender, TrailingSender, type OpenInbox } from '../../flow/packet-senders.js';
import { RepairingSender } from '../../flow/repairing-sender.js';
import type { FlowSender, SenderPort } from '../../flow/sender.js';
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

/** The one place where a service chooses the wire: by the request's offer, or else by its queue. */
export function openSender(
  side: ServingSide,
  to: ReturnAddress,
  events: SenderEvents,
  publish: SenderPort['publish'],
  wholeBytes?: number,
): FlowSender {
  const { queue, instance, context } = side;
  const { windowBytes, maxBufferedBytes } = context.limits;
  const { offer } = to;
  const port: SenderPort = {
    network: context.transport,
    publish,
    onRoom: () => events.hasRoom(),
    onSent: () => events.sent(),
    onDone: () => events.callerLeft(),
    onBroken: (error) => events.interrupt(error),
    onLeft: () => events.callerLeft(),
  };
  if (offer) {
    const terms = {
      instance,
      windowBytes: Math.min(offer.windowBytes, windowBytes),
      largestBytes: Math.min(offer.largestBytes, maxBufferedBytes),
      silent: () => callerSilent(side),
      paths: context.paths,
      peer: requesterOf(offer.id),
      inbox: inboxKindOf(to),
      wholeBytes,
      onRepair: () => events.repaired(),
    };
    return offer.version === 1 ? new FrameSender(port, terms) : new RepairingSender(port, terms);
  }
  if (queue.wire === 'trailing') return new TrailingSender(port, windowBytes);
  return new LeadingSender(port, windowBytes, controlInbox(side, to, events));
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
