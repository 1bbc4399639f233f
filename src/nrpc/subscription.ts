import type { DescMessage, Message } from '@bufbuild/protobuf';
import type { BusInternals } from '../bus/internals.js';
import type { LogOpener } from '../bus/packet-log.js';
import { BusError, toBusError } from '../errors.js';
import type { Stream } from '../sections/section.js';
import { Lifecycle } from '../service/lifecycle.js';
import { cancelled } from '../transport/call-options.js';
import { ItemBuffer } from './item-buffer.js';
import { failureOf } from './nrpc-error.js';
import type { Payloads } from './payloads.js';

export interface SubscriptionPlan {
  readonly host: BusInternals;
  readonly openLog: LogOpener;
  readonly subject: string;
  readonly payloads: Payloads;
  readonly output: DescMessage;
  readonly signal: AbortSignal | undefined;
}

/** What a `NoRequest` method publishes from now on. It has no end, so `bus.close()` does not wait for one. */
export function subscribe(plan: SubscriptionPlan): Stream<Message> {
  const { host, subject, payloads, output, signal } = plan;
  const { transport, limits } = host.context;
  const startedAt = performance.now();
  const log = plan.openLog(subject, '(no reply)', payloads);
  const lifecycle = new Lifecycle(transport);
  host.adopt(lifecycle);

  const buffer = new ItemBuffer({ maxBytes: limits.maxBufferedBytes, decode, onLeft: leave });
  const listener = { abort: (reason: unknown) => void fail(cancelled(reason)) };
  const subscription = transport.subscribe(subject, { onMessage, onError: fail });
  function leave(): void {
    subscription.unsubscribe();
    if (signal) transport.signals.delete(signal, listener);
    if (!lifecycle.stopping) void lifecycle.stop(0);
  }
  function fail(error: unknown): BusError {
    const failure = failureOf(toBusError(error, 'CLOSED'), subject, startedAt);
    leave();
    buffer.end(failure);
    return failure;
  }
  function decode(data: Uint8Array): Message {
    try {
      return payloads.decode(output, data);
    } catch (error) {
      throw fail(error);
    }
  }
  function onMessage({ data }: { data: Uint8Array }): void {
    log?.answer(data);
    try {
      buffer.push(data);
    } catch (error) {
      fail(error);
    }
  }

  if (signal) transport.signals.add(signal, listener);
  void lifecycle.stopped.then((error) => fail(error ?? new BusError('CLOSED', 'the bus is closed')));
  return buffer.stream;
}
