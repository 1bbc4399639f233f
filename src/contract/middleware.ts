import { ignore, quietRejection } from '../async/promises.js';
import { checkFunction, invalid, show } from '../errors.js';

/**
 * Wraps a call. `await next()` ends when the whole answer has, a stream included, and rejects with
 * its error. Throw to replace that error; catching it does not turn a failure into a success.
 */
export type Middleware<Context> = (ctx: Context, next: () => Promise<void>) => unknown;

export function checkMiddleware<Context>(use: readonly Middleware<Context>[] = []): Middleware<Context>[] {
  const given: unknown = use;
  if (!Array.isArray(given)) throw invalid(`use must be an array of middleware, not ${show(use)}`);
  use.forEach((each, index) => checkFunction(each, `use[${index}]`));
  return [...use];
}

/**
 * Runs `work` inside `use`, the first outermost. It succeeds only if `work` has.
 * @param mayRepeat Whether `next` may be called again, now that it has failed.
 */
export function through<Context>(
  use: readonly Middleware<Context>[],
  ctx: Context,
  work: () => Promise<void>,
  mayRepeat: () => boolean = () => false,
): Promise<void> {
  async function enter(depth: number): Promise<void> {
    const middleware = use[depth];
    if (middleware === undefined) return work();
    let inner: Promise<void> | undefined;
    let stage: 'before' | 'inside' | 'failed' | 'over' = 'before';
    const next = (): Promise<void> => {
      if (stage === 'failed' && !mayRepeat()) return inner as Promise<void>;
      if (stage === 'inside' || stage === 'over')
        return quietRejection(invalid('middleware called next() again, or after it had returned'));
      stage = 'inside';
      inner = enter(depth + 1);
      inner.catch(() => stage === 'inside' && (stage = 'failed'));
      return inner;
    };
    try {
      await middleware(ctx, next);
    } finally {
      stage = 'over';
      // It may not have awaited `next`, and what is inside must not outlive the call.
      await inner?.catch(ignore);
    }
    if (inner === undefined) throw invalid('middleware returned without calling next() or throwing');
    return inner;
  }
  return enter(0);
}
