import { ignore, READY } from '../../async/promises.js';
import { checkSource, SourcePump, type Source } from '../../async/source-pump.js';
import { batch } from '../batch.js';
import type { ItemWriter } from './item-writer.js';
import type { ServedCall } from './served-call.js';

/** Sends all that a handler's source yields. If that fails or the call is aborted, it rejects having released the source. */
export function drain(source: unknown, items: ItemWriter, call: ServedCall): Promise<void> {
  // A collection is all there already, and is captured as it is now.
  if (Array.isArray(source) || source instanceof Set)
    return items.sendLast(batch([...(source as unknown[])]));
  checkSource(source, "a stream's handler must return");
  return pump(source as Source<unknown>, items, call);
}

async function pump(source: Source<unknown>, items: ItemWriter, call: ServedCall): Promise<void> {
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
  const stopListening = call.onAbort(fail);
  try {
    await pump.run();
    if (latest !== READY) await latest.catch(ignore);
  } finally {
    stopListening();
    items.flush();
  }
  if (failure) throw failure.error;
}
