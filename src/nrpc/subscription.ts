import type { DescMessage, Message } from '@bufbuild/protobuf';
import type { BusInternals } from '../bus/internals.js';
import { BusError, toBusError } from '../errors.js';
import type { Stream } from '../sections/section.js';
import { Lifecycle } from '../service/lifecycle.js';
import { cancelled } from '../transport/call-options.js';
import { ItemBuffer } from './item-buffer.js';
import type { Payloads } from './payloads.js';

export interface SubscriptionPlan {
  readonly host: BusInternals;
  readonly subject: string;
  readonly payloads: Payloads;
  readonly output: DescMessage;
  readonly signal: AbortSignal | undefined;
}

/** What a `NoRequest` method publishes from now on. It has no end, so `bus.close()` does not wait for one. */
export function subscribe({ host, subject, payloads, output, signal }: SubscriptionPlan): Stream<Message> {
  const { transport, limits } = host.context;
  const { signals } = host.requester;
  const lifecycle = new Lifecycle(transport);
  host.adopt(lifecycle);

  const buffer = new ItemBuffer(limits.maxBufferedBytes, () => end());
  const listener = { abort: (reason: unknown) => end(cancelled(reason)) };
  function end(error?: Error): void {
    if (signal) signals.delete(signal, listener);
    if (!lifecycle.stopping) void lifecycle.stop(0);
    buffer.end(error);
  }
  function onMessage({ data }: { data: Uint8Array }): void {
    try {
      buffer.push(payloads.decode(output, data), data.length);
    } catch (error) {
      end(toBusError(error, 'MALFORMED'));
    }
  }

  if (signal) signals.add(signal, listener);
  lifecycle.listen('support', [{ subject, onMessage }]).catch(end);
  void lifecycle.stopped.then((error) => end(error ?? new BusError('CLOSED', 'the bus is closed')));
  return buffer.stream;
}
