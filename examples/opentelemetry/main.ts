// One trace through two services. Run it with: npx tsx examples/opentelemetry/main.ts
// It needs the @opentelemetry packages that it imports.
import { context, propagation, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { W3CTraceContextPropagator } from '@opentelemetry/core';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import { createBus } from 'ibus-nats';
import { instrument } from 'ibus-nats/otel';
import { openNats } from '../nats.js';

const exporter = new InMemorySpanExporter();
const provider = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
trace.setGlobalTracerProvider(provider);
context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
propagation.setGlobalPropagator(new W3CTraceContextPropagator());
instrument();

const nats = await openNats();
const options = { ...nats.options, queues: { orders: 4, prices: 1 } };
const [shop, backend] = await Promise.all([createBus(options), createBus(options)]);

await backend.serve({
  queue: 'prices',
  handler: (_ctx, sender, { resource }) =>
    resource === 'tea'
      ? sender.sendJson({ cents: 350 })
      : sender.sendJson({ reason: 'supplier is away' }, 503),
});
await backend.serve({
  queue: 'orders',
  handler: async (_ctx, sender) => {
    const out = sender.sendParallelResponse2();
    out.startMapSection('prices');
    for (const item of ['tea', 'coffee']) {
      const { response } = await backend.sendRequest2({ queueId: 'prices', resource: item });
      await out.sendElement(item, response?.json());
    }
    out.close();
  },
});

await trace.getTracer('shop').startActiveSpan('checkout', async (span) => {
  const { sections } = await shop.sendRequest2({ queueId: 'orders', wsid: 7, resource: 'quote' });
  for await (const section of sections ?? [])
    for await (const element of section.elements) span.addEvent(`priced ${element.name}`);
  span.end();
});

await Promise.all([shop.close(), backend.close()]);
await nats.stop();
await provider.forceFlush();
printSpans(undefined, '');

function printSpans(parentId: string | undefined, indent: string): void {
  for (const span of exporter.getFinishedSpans()) {
    if (span.parentSpanContext?.spanId !== parentId) continue;
    const failed = span.status.code === SpanStatusCode.ERROR ? ', failed' : '';
    const { 'ibus.queue': queue, 'rpc.method_original': resource } = span.attributes;
    const title = queue ? `${queue} ${resource}` : span.name;
    console.log(`${indent}${title} (${SpanKind[span.kind].toLowerCase()}${failed})`);
    printSpans(span.spanContext().spanId, `${indent}  `);
  }
}
