import { controlSubject, type UploadReceipt } from '../../codec/control.js';
import { ignore } from '../../async/promises.js';
import type { BusError } from '../../errors.js';
import { RepairingSender } from '../../flow/repairing-sender.js';
import type { FlowSender, SenderPort } from '../../flow/sender.js';
import { requestTracer } from '../tracing.js';
import type { Attempt } from './attempt.js';
import { handlerSilent } from './open-receiver.js';
import { Feed, type Upload } from './upload.js';

/** The flow from one attempt to its handler, which opens it with a first receipt. */
export class UploadFlow {
  readonly instance: string;
  readonly subject: string;
  readonly flow: FlowSender;
  readonly #attempt: Attempt;
  readonly #feed: Feed;

  constructor(attempt: Attempt, { instance, windowBytes, receipt }: UploadReceipt) {
    const { call } = attempt;
    const { transport, limits, paths } = call.requester.context;
    this.#attempt = attempt;
    this.instance = instance;
    this.subject = controlSubject(call.queue.name, instance);
    const port: SenderPort = {
      network: transport,
      publish: (frame) => attempt.notify(this.subject, frame),
      onRoom: () => this.#feed.resume(),
      onSent: ignore,
      onDone: () => this.finish(),
      onBroken: (error) => attempt.fail(error),
      onLeft: ignore,
    };
    this.flow = new RepairingSender(port, {
      instance: receipt.id,
      windowBytes: Math.min(windowBytes, limits.windowBytes),
      largestBytes: Infinity,
      silent: handlerSilent,
      paths,
      peer: instance,
      onRepair: () => call.trace && requestTracer.repaired(call.trace),
      onProgress: () => call.noteProgress(),
    });
    this.#feed = new Feed(this.flow);
    (call.request.upload as Upload).send(this.#feed).catch((error: BusError) => call.fail(error));
  }

  tick(linkClear: boolean): void {
    if (!this.flow.isShut) this.flow.tick?.(linkClear);
  }

  connected(): void {
    if (!this.flow.isShut) this.flow.connected();
  }

  /** The handler has all of it, or will read no more. A source that is untouched may yet serve a retry. */
  finish(): void {
    const { upload } = this.#attempt.call.request;
    this.shut();
    if (upload?.begun) upload.stop();
    this.#attempt.uploaded();
  }

  shut(): void {
    this.flow.shut();
    this.#feed.resume();
  }
}
