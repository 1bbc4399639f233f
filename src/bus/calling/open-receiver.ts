import { controlSubject } from '../../codec/control.js';
import { FrameReader } from '../../codec/frame-reader.js';
import { isFrame } from '../../codec/frame.js';
import { malformed } from '../../errors.js';
import { FrameReceiver } from '../../flow/frame-receiver.js';
import { PacketReceiver } from '../../flow/packet-receiver.js';
import type { FlowReceiver, ReceiverPort } from '../../flow/receiver.js';
import { isSafeReplySubject } from '../../transport/subjects.js';
import type { Limits, Queue } from '../options.js';

interface Asked {
  readonly queue: Queue;
  readonly limits: Limits;
  /** Absent if the extension was not offered. */
  readonly id: string | undefined;
  /** Whether the connection has dropped since. */
  readonly interrupted: boolean;
}

/** The one place where a caller learns the wire: from the first message of the answer. Throws `MALFORMED`. */
export function openReceiver(port: ReceiverPort, first: Uint8Array, asked: Asked): FlowReceiver {
  const { queue, limits, id, interrupted } = asked;
  const { wire } = queue;
  if (id === undefined || !isFrame(wire, first)) {
    const { windowBytes } = limits;
    return new PacketReceiver(port, { wire, windowBytes, interrupted, isSafe: isSafeReplySubject });
  }
  const { instance, windowBytes } = new FrameReader(first);
  if (windowBytes === 0 || windowBytes > limits.windowBytes)
    throw malformed(`the handler chose a window of ${windowBytes} bytes, which was not offered`);
  const subject = controlSubject(queue.name, instance);
  return new FrameReceiver(port, { wire, subject, id, windowBytes, largestBytes: limits.maxBufferedBytes });
}
