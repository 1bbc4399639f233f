import { ignore, READY } from '../../async/promises.js';
import { checkSource, SourcePump, type Source } from '../../async/source-pump.js';
import type { HandlerContext } from '../../bus/handler.js';
import { batch } from '../batch.js';
import type { ItemWriter } from './item-writer.js';

/** Sends all that a handler's source yields. If that fails or the call is aborted, it rejects having released the source. */
export function drain(source: unknown, items: ItemWriter, ctx: HandlerContext): Promise<void> {
  // A collection is all there already, and is captured as it is now.
  if (Array.isArray(source) || source instanceof Set) return items.send(batch([...(source as unknown[])]), true);
  checkSource(source, "a stream's handler must return");
  return pump(source as Source<unknown>, items, ctx.signal);
}

async function pump(source: Source<unknown>, items: ItemWriter, signal: AbortSignal): Promise<void> {
  let failure: { error: unknown } | undefined;
  let latest = READY;
  const fail = (error: unknown): void => {
    failure ??= { error };
    void pump.stop();
  };
  // An observable cannot be paused. The bus holds what it sends ahead, up to `maxBufferedBytes`.
  const sendAhead = (value: unknown): Promise<void> => {
    const sent = items.send(value, false);
    if (sent !== READY && sent !== latest) (latest = sent).catch(fail);
    return sent;
  };
  const pump: SourcePump<unknown> = new SourcePump(source, (value) =>
    pump.pushes ? sendAhead(value) : items.send(value, true),
  );
  const onAbort = (): void => fail(signal.reason);
  signal.addEventListener('abort', onAbort);
  try {
    if (signal.aborted) onAbort();
    await pump.run();
    await latest.catch(ignore);
  } finally {
    signal.removeEventListener('abort', onAbort);
  }
  if (failure) throw failure.error;
}
