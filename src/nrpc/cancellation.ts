import type { BusContext } from '../bus/context.js';
import { TICKS_PER_HEARTBEAT } from '../flow/ticker.js';
import { heartbeatSubject } from './subjects.js';

/**
 * Sends the last heartbeat of a stream. A server listens for it only once it has the request, so
 * one that has not been heard from may miss it: `repeat` sends it on each tick for a second more.
 */
export function cancelAtServer(
  { transport, ticker }: BusContext,
  inbox: string,
  lastbeat: Uint8Array,
  repeat: boolean,
): void {
  const send = (): void => transport.notify(heartbeatSubject(inbox), lastbeat);
  send();
  if (!repeat || !transport.connected) return;

  let ticks = 0;
  const repeater = {
    tick(): void {
      send();
      if (++ticks === TICKS_PER_HEARTBEAT) stop();
    },
  };
  const stop = (): void => {
    ticker.delete(repeater);
    unwatch();
  };
  const unwatch = transport.watch({ stateChanged: stop });
  ticker.add(repeater);
}
