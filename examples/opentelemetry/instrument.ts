import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import {
  context,
  propagation,
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  trace,
  type Span,
} from '@opentelemetry/api';
import {
  BusError,
  type ExchangeEvent,
  type Request,
  type RequestHandler,
  type RequestInput,
} from 'ibus-nats';

type AnyEvent = ExchangeEvent<RequestInput | Request | undefined>;

const tracer = trace.getTracer('ibus-nats');
const spans = new WeakMap<AnyEvent, Span>();
const handlerSpans = new WeakMap<Request, Span>();

/** Makes a span of every exchange in this process, on both sides. Returns the function that stops it. */
export function instrument(): () => void {
  const listeners = Object.entries({
    'ibus:request:start': startCall,
    'ibus:request:end': end,
    'ibus:handle:start': startHandling,
    'ibus:handle:end': end,
  }) as [string, (event: unknown) => void][];
  for (const [name, listener] of listeners) subscribe(name, listener);
  return () => listeners.forEach(([name, listener]) => unsubscribe(name, listener));
}

/** Runs a handler within the span of its exchange, so that the spans and calls it starts are children. */
export function traced(handler: RequestHandler): RequestHandler {
  return (ctx, sender, request) => {
    const span = handlerSpans.get(request);
    if (!span) return handler(ctx, sender, request);
    return context.with(trace.setSpan(callerContext(request), span), () => handler(ctx, sender, request));
  };
}

function startCall(event: ExchangeEvent<RequestInput>): void {
  const span = start(event, SpanKind.CLIENT, context.active());
  // The request is a copy, but its header is still the application's own object.
  const header = { ...event.request.header };
  propagation.inject(trace.setSpan(context.active(), span), header);
  event.request.header = header;
}

function startHandling(event: ExchangeEvent<Request | undefined>): void {
  const span = start(event, SpanKind.SERVER, callerContext(event.request));
  if (event.request) handlerSpans.set(event.request, span);
}

/** Go callers spell the header `Traceparent`. */
function callerContext(request: Request | undefined): typeof ROOT_CONTEXT {
  const entries = Object.entries(request?.header ?? {}).map(([name, values]) => [name.toLowerCase(), values]);
  return propagation.extract(ROOT_CONTEXT, Object.fromEntries(entries));
}

function start(event: AnyEvent, kind: SpanKind, parent: typeof ROOT_CONTEXT): Span {
  const { queue, partition, request } = event;
  const attributes = { 'ibus.queue': queue, 'ibus.partition': partition };
  const span = tracer.startSpan(`${queue} ${request?.resource ?? ''}`.trim(), { kind, attributes }, parent);
  spans.set(event, span);
  return span;
}

function end(event: AnyEvent): void {
  const { statusCode = 0, error } = event;
  const span = spans.get(event);
  if (statusCode > 0) span?.setAttribute('ibus.status_code', statusCode);
  // A caller that leaves when it has read enough is no failure.
  const left = error instanceof BusError && (error.code === 'CANCELLED' || error.code === 'NO_CONSUMER');
  if (statusCode >= 500 || (statusCode === 0 && error !== undefined && !left)) {
    span?.setStatus({
      code: SpanStatusCode.ERROR,
      message: error instanceof Error ? error.message : undefined,
    });
  }
  span?.end();
}
