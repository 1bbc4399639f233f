import { controlSubject } from '../../codec/control.js';
import { requesterOf } from '../../codec/offer.js';
import { BusError } from '../../errors.js';
import { FrameSender } from '../../flow/frame-sender.js';
import { LeadingSender, TrailingSender, type OpenInbox } from '../../flow/packet-senders.js';
import { RepairingSender } from '../../flow/repairing-sender.js';
import type { FlowSender, SenderPort } from '../../flow/sender.js';
import { handleTracer } from '../tracing.js';
import type { Exchange } from './exchange.js';

/** The one place where a service chooses the wire: by the request's offer, or else by its queue. */
export function openSender(port: SenderPort, exchange: Exchange): FlowSender {
  const { offer, dispatcher } = exchange;
  const { queue, instance, context } = dispatcher;
  const { windowBytes, maxBufferedBytes } = context.limits;
  if (offer) {
    const terms = {
      instance,
      windowBytes: Math.min(offer.windowBytes, windowBytes),
      largestBytes: Math.min(offer.largestBytes, maxBufferedBytes),
      silent: () => callerSilent(exchange),
      paths: context.paths,
      peer: requesterOf(offer.id),
      onRepair: () => exchange.trace && handleTracer.repaired(exchange.trace),
    };
    return offer.version === 1 ? new FrameSender(port, terms) : new RepairingSender(port, terms);
  }
  if (queue.wire === 'trailing') return new TrailingSender(port, windowBytes);
  return new LeadingSender(port, windowBytes, controlInbox(exchange));
}

/** A caller that gets to read this is alive, so the text speaks of what else it can be. */
export function callerSilent({ dispatcher: { queue, instance } }: Exchange): BusError {
  const silence = `the handler has heard nothing from the caller on ${controlSubject(queue.name, instance)} for 5 s`;
  const causes =
    'it is gone, or permissions or account exports keep its control messages from getting through';
  return new BusError('PEER_LOST', `${silence}: ${causes}`);
}

function controlInbox(exchange: Exchange): OpenInbox {
  const { transport } = exchange.dispatcher.context;
  return (onByte) => {
    const subject = transport.newInbox();
    const subscription = transport.subscribe(subject, {
      onMessage({ data }) {
        exchange.log?.control(data);
        onByte(data[0]);
      },
      onError(error) {
        exchange.report(error);
        exchange.responder.interrupt(error);
      },
    });
    return { subject, close: () => subscription.unsubscribe() };
  };
}
