import { context, metrics, propagation, SpanKind, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { CompositePropagator, W3CBaggagePropagator, W3CTraceContextPropagator } from '@opentelemetry/core';
import { PrometheusExporter } from '@opentelemetry/exporter-prometheus';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import { onTestFinished } from 'vitest';
import { instrument } from '../../src/otel/index.js';
import { listen } from './http.js';

/** Calls `instrument`, and only then registers the real SDK, for the current test. */
export async function openTelemetry(options?) {
  const undo = instrument(options);
  const finished = new InMemorySpanExporter();
  const prometheus = new PrometheusExporter({ preventServerStart: true, withoutScopeInfo: true });
  const propagators = [new W3CTraceContextPropagator(), new W3CBaggagePropagator()];
  trace.setGlobalTracerProvider(
    new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(finished)] }),
  );
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [prometheus] }));
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  propagation.setGlobalPropagator(new CompositePropagator({ propagators }));
  onTestFinished(() => {
    undo();
    for (const api of [trace, metrics, context, propagation]) api.disable();
  });
  const { url } = await listen((request, response) => prometheus.getMetricsRequestHandler(request, response));
  const spans = () => finished.getFinishedSpans();
  const scrape = async () => (await fetch(url)).text();

  /** The finished spans below `parentId`, indented by depth. */
  function tree(parentId?, indent = '') {
    return spans()
      .filter((span) => span.parentSpanContext?.spanId === parentId)
      .flatMap((span) => [
        `${indent}${span.name} ${SpanKind[span.kind]}`,
        ...tree(span.spanContext().spanId, `${indent}  `),
      ]);
  }

  /** The sum of the samples of a metric whose labels include these. */
  async function sum(name, labels = {}) {
    const wanted = Object.entries(labels).map(([label, value]) => `${label}="${value}"`);
    const lines = (await scrape()).split('\n').filter((line) => line.startsWith(`${name}{`));
    const samples = lines.filter((line) => wanted.every((label) => line.includes(label)));
    return samples.reduce((total, line) => total + Number(line.split(' ').at(-1)), 0);
  }

  return { undo, spans, tree, scrape, sum };
}

/** Makes a span of the application's own, as a child of whatever is active. */
export function mark(name) {
  trace.getTracer('test').startSpan(name).end();
}
