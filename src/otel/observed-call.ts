import {
  context,
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  trace,
  type Attributes,
  type Context,
  type Span,
  type Tracer,
} from '@opentelemetry/api';
import type { CallStart, HeaderRecord, Observation, Side } from '../bus/telemetry.js';
import { messageOf } from '../errors.js';
import { detailsOf, labelsOf, outcomeOf, spanNameOf } from './conventions.js';
import type { Instruments } from './instruments.js';
import { extract, inject } from './propagation.js';

/** The span of one side of a call, and its share of the metrics. */
export class ObservedCall implements Observation {
  readonly header: HeaderRecord | undefined;
  readonly #side: Side;
  readonly #instruments: Instruments;
  readonly #labels: Attributes;
  readonly #span: Span;
  readonly #context: Context;
  readonly #startedAt = performance.now();
  #waits = false;
  #streams = false;
  #ended = false;

  constructor(call: CallStart, tracer: Tracer, instruments: Instruments) {
    const isClient = call.side === 'client';
    this.#side = call.side;
    this.#instruments = instruments;
    this.#labels = labelsOf(call);
    // What is active on the server's side is whatever opened the socket.
    const parent = extract(isClient ? context.active() : ROOT_CONTEXT, call.header);
    const kind = isClient ? SpanKind.CLIENT : SpanKind.SERVER;
    const attributes = { ...this.#labels, ...detailsOf(call) };
    this.#span = tracer.startSpan(spanNameOf(call), { kind, attributes }, parent);
    this.#context = trace.setSpan(parent, this.#span);
    if (isClient) this.header = inject(this.#context, call.header);
    else this.waiting(true);
  }

  propagate(header: HeaderRecord | undefined): HeaderRecord | undefined {
    return inject(this.#context, header);
  }

  run<T>(handler: () => T): T {
    this.waiting(false);
    return context.with(this.#context, handler);
  }

  waiting(waits: boolean): void {
    if (this.#ended || waits === this.#waits) return;
    this.#waits = waits;
    this.#instruments.backlog.add(waits ? 1 : -1, this.#labels);
  }

  streamOpened(): void {
    if (this.#ended || this.#streams) return;
    this.#streams = true;
    this.#instruments[this.#side].openStreams.add(1, this.#labels);
  }

  retried(): void {
    this.#instruments.retries.add(1, this.#labels);
    if (!this.#ended) this.#span.addEvent('ibus.retry');
  }

  repaired(): void {
    this.#instruments[this.#side].repairs.add(1, this.#labels);
    if (!this.#ended) this.#span.addEvent('ibus.repair');
  }

  end(status: number | undefined, error: unknown): void {
    if (this.#ended) return;
    this.waiting(false);
    this.#ended = true;
    const { duration, openStreams } = this.#instruments[this.#side];
    if (this.#streams) openStreams.add(-1, this.#labels);
    const outcome = outcomeOf(this.#side, status, error);
    duration.record(
      (performance.now() - this.#startedAt) / 1000,
      { ...this.#labels, ...outcome },
      this.#context,
    );
    this.#span.setAttributes(outcome);
    if ('error.type' in outcome)
      this.#span.setStatus({
        code: SpanStatusCode.ERROR,
        message: error === undefined ? error : messageOf(error),
      });
    this.#span.end();
  }
}
