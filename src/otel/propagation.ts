import { propagation, trace, type Context } from '@opentelemetry/api';
import type { HeaderRecord } from '../bus/telemetry.js';
import { isPlainRecord } from '../service/names.js';

/**
 * `base` with the trace and the baggage that a header carries, in any letter case. A span in `base`
 * stays the parent: the header's is then an ancestor, or left over from a request that is passed on.
 */
export function extract(base: Context, header: HeaderRecord | undefined): Context {
  if (!isPlainRecord(header)) return base;
  const carrier = Object.entries(header).map(([name, values]) => [
    name.toLowerCase(),
    [values]
      .flat()
      .filter((value) => typeof value === 'string')
      .join(),
  ]);
  const extracted = propagation.extract(base, Object.fromEntries(carrier));
  const span = trace.getSpan(base);
  if (!span) return extracted;
  const baggage = propagation.getBaggage(base);
  return trace.setSpan(baggage ? propagation.setBaggage(extracted, baggage) : extracted, span);
}

/** A copy of `header` that carries `context` in place of any other. Nothing if it should go as it is. */
export function inject(context: Context, header: HeaderRecord = {}): HeaderRecord | undefined {
  const injected: Record<string, string> = {};
  propagation.inject(context, injected);
  // A faulty header is left for the call to refuse.
  if (Object.keys(injected).length === 0 || !isPlainRecord(header)) return undefined;
  const replaced = propagation.fields().map((name) => name.toLowerCase());
  const kept = Object.entries(header).filter(([name]) => !replaced.includes(name.toLowerCase()));
  return { ...Object.fromEntries(kept), ...injected };
}
