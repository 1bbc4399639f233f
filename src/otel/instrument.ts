import { metrics, trace, type MeterProvider, type TracerProvider } from '@opentelemetry/api';
import { leaseTelemetry, type LeaseObserver } from '../balance/telemetry.js';
import { telemetry, type Observer } from '../bus/telemetry.js';
import { checkFunction, checkKeys, invalid, show } from '../errors.js';
import { isPlainRecord } from '../service/names.js';
import { SCOPE } from './conventions.js';
import { instrumentsOf, type Instruments } from './instruments.js';
import { createLeaseObserver } from './lease-metrics.js';
import { ObservedCall } from './observed-call.js';

/** The options of `instrument`. */
export interface InstrumentOptions {
  /**
   * By queue, the resources that count as methods, and so name spans and label metrics. Those of
   * contracts and nRPC always do.
   */
  methods?: Readonly<Record<string, readonly string[]>> | undefined;
  /** Default: the global one, whenever it is registered. */
  tracerProvider?: TracerProvider | undefined;
  /** Default: the global one, whenever it is registered. */
  meterProvider?: MeterProvider | undefined;
}

/** Only the last is in force, so that no call is counted twice. */
const installed = new Set<{ calls: Observer; leases: LeaseObserver }>();

/**
 * Gives every call of this process, on any bus and on both sides, an OpenTelemetry span and metrics.
 * Balanced services get metrics of their leases.
 * Returns the function that undoes it; calls under way are still followed to their end.
 *
 * @example
 * const undo = instrument({ methods: { orders: ['quote'] } });
 */
export function instrument(options: InstrumentOptions = {}): () => void {
  const calls = createObserver(options);
  const { meterProvider } = options;
  const observers = { calls, leases: createLeaseObserver(() => meterProvider ?? metrics.getMeterProvider()) };
  installed.add(observers);
  enforceLast();
  return () => {
    installed.delete(observers);
    enforceLast();
  };
}

function enforceLast(): void {
  const last = [...installed].at(-1);
  telemetry.observer = last?.calls;
  leaseTelemetry.observer = last?.leases;
}

function createObserver(options: InstrumentOptions): Observer {
  checkKeys(options, 'the options of instrument', ['methods', 'tracerProvider', 'meterProvider']);
  const { tracerProvider, meterProvider } = options;
  const methods = resolveMethods(options.methods);
  checkProvider(tracerProvider, 'tracerProvider', 'getTracer');
  checkProvider(meterProvider, 'meterProvider', 'getMeter');
  const instruments = (): Instruments => instrumentsOf(meterProvider ?? metrics.getMeterProvider());

  return {
    start(call) {
      const listed = call.system === 'ibus' && methods.get(call.service)?.has(call.method);
      const tracer = (tracerProvider ?? trace).getTracer(SCOPE);
      return new ObservedCall(listed ? { ...call, declared: true } : call, tracer, instruments());
    },
  };
}

function checkProvider(provider: unknown, what: string, method: string): void {
  if (provider !== undefined)
    checkFunction(Reflect.get(Object(provider) as object, method), `${what}.${method}`);
}

function resolveMethods(methods: unknown = {}): Map<string, Set<string>> {
  if (!isPlainRecord(methods)) throw invalid(`methods must be a plain object, not ${show(methods)}`);
  return new Map(
    Object.entries(methods).map(([queue, names]) => {
      if (Array.isArray(names) && names.every((name) => typeof name === 'string'))
        return [queue, new Set(names)];
      throw invalid(`the methods of queue ${show(queue)} must be an array of strings`);
    }),
  );
}
