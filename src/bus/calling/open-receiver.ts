import { controlSubject } from '../../codec/control.js';
import { FrameReader } from '../../codec/frame-reader.js';
import { isFrame } from '../../codec/frame.js';
import { BusError, malformed } from '../../errors.js';
import { FrameReceiver } from '../../flow/frame-receiver.js';
import { PacketReceiver } from '../../flow/packet-receiver.js';
import type { FlowReceiver, ReceiverPort } from '../../flow/receiver.js';
import { RepairingReceiver } from '../../flow/repairing-receiver.js';
import { isSafeReplySubject } from '../../transport/subjects.js';
import type { BusContext } from '../context.js';
import type { Queue } from '../options.js';

/**
 * The one place where a caller learns the wire: from the first message of the answer. Throws `MALFORMED`.
 * @param interrupted Whether the connection has dropped since the request was sent.
 */
export function openReceiver(
  attempt: ReceiverPort & { readonly id: string },
  { limits, extended }: BusContext,
  queue: Queue,
  first: Uint8Array,
  interrupted: boolean,
): FlowReceiver {
  const { wire } = queue;
  if (!extended || !isFrame(wire, first)) {
    const { windowBytes } = limits;
    return new PacketReceiver(attempt, { wire, windowBytes, interrupted, isSafe: isSafeReplySubject });
  }
  const { version, instance, windowBytes } = new FrameReader(first);
  if (windowBytes === 0 || windowBytes > limits.windowBytes)
    throw malformed(`the handler chose a window of ${windowBytes} bytes, which was not offered`);
  return new (version === 1 ? FrameReceiver : RepairingReceiver)(attempt, {
    wire,
    instance,
    subject: controlSubject(queue.name, instance),
    id: attempt.id,
    windowBytes,
    largestBytes: limits.maxBufferedBytes,
    silent: handlerSilent,
  });
}

export function handlerSilent(): BusError {
  const causes = 'it has died, is cut off, or may not send more than one reply';
  return new BusError('PEER_LOST', `the handler has been silent for 5 s: ${causes}`);
}
