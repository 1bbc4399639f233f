/** Bound as the module loads, so that the fake timers of a user's test do not stop messages from flowing. */
const immediate = setImmediate;

/** Runs `step` in a later turn of the event loop, once the sockets have been read. Not a timer. */
export function nextTurn(step: () => void): void {
  immediate(step);
}
