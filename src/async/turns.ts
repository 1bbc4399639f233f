// The fake timers of a user's test must not stop messages from flowing, so these hold the real ones.
import { setImmediate as timersImmediate } from 'node:timers';
import { ignore, READY } from './promises.js';

const realImmediate = timersImmediate;

/** Runs `step` once the running microtasks are through, and before any I/O. */
export const afterMicrotasks: (step: () => void) => void = process.nextTick.bind(process);

/** Like `afterMicrotasks`, even when called outside a microtask, where a plain tick would come before them all. */
export function afterAllMicrotasks(step: () => void): void {
  void READY.then(() => afterMicrotasks(step));
}

/** Runs `step` in a later turn of the event loop, once the sockets have been read. Not a timer. */
export function nextTurn(step: () => void): void {
  if (setImmediate === realImmediate) realImmediate(step);
  else onEitherClock(step);
}

let shared: (() => void)[] = [];

/** Like `nextTurn`, for steps that neither throw nor run user code. They share one callback, and so one write. */
export function nextTurnTogether(step: () => void): void {
  if (shared.push(step) === 1) nextTurn(runShared);
}

/** Fixes the place of that shared callback now, ahead of whatever is put off to the next turn from here on. */
export function reserveNextTurn(): void {
  nextTurnTogether(ignore);
}

function runShared(): void {
  const steps = shared;
  shared = [];
  for (const step of steps) step();
}

/** A fake clock that is advanced then delivers what is under way before it fires any timeout. */
function onEitherClock(step: () => void): void {
  const clearFake = clearImmediate;
  let due = true;
  const run = (): void => {
    if (!due) return;
    due = false;
    clearFake(fake);
    step();
  };
  const fake = setImmediate(run);
  realImmediate(run);
}
