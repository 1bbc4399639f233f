/**
 * Whether the application's own code finishes in time. Unlike `waitUntil`, this keeps no process alive:
 * a handler or a hook that hangs must not, once the bus has closed.
 */
export function settlesWithin(ms: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms, false).unref();
    const settled = (): void => {
      clearTimeout(timer);
      resolve(true);
    };
    work.then(settled, settled);
  });
}
