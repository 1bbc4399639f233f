import { ignore } from '../../async/promises.js';
import { controlSubject, type UploadReceipt } from '../../codec/control.js';
import type { BusError } from '../../errors.js';
import { RepairingSender } from '../../flow/repairing-sender.js';
import type { FlowSender, SenderPort } from '../../flow/sender.js';
import type { BusContext } from '../context.js';
import { handlerSilent } from './open-receiver.js';
import { Feed, type Upload } from './upload.js';

export interface UploadPlan {
  readonly context: BusContext;
  readonly queue: string;
  readonly upload: Upload;
  notify(subject: string, frame: Uint8Array): void;
  progressed(): void;
  repaired(): void;
  /** The handler has all of the upload that it wants. */
  finished(): void;
  broke(error: BusError): void;
  sourceFailed(error: BusError): void;
}

/** The flow from one attempt to its handler, which opens it with a first receipt. */
export class UploadFlow {
  readonly instance: string;
  readonly subject: string;
  readonly flow: FlowSender;
  readonly #plan: UploadPlan;
  readonly #feed: Feed;

  constructor(plan: UploadPlan, { instance, windowBytes, receipt }: UploadReceipt) {
    const { transport, limits, paths } = plan.context;
    this.#plan = plan;
    this.instance = instance;
    this.subject = controlSubject(plan.queue, instance);
    const port: SenderPort = {
      network: transport,
      publish: (frame) => plan.notify(this.subject, frame),
      onRoom: () => this.#feed.resume(),
      onSent: ignore,
      onDone: () => this.finish(),
      onBroken: (error) => plan.broke(error),
      onLeft: ignore,
    };
    this.flow = new RepairingSender(port, {
      instance: receipt.id,
      windowBytes: Math.min(windowBytes, limits.windowBytes),
      largestBytes: Infinity,
      silent: handlerSilent,
      paths,
      peer: instance,
      onRepair: () => plan.repaired(),
      onProgress: () => plan.progressed(),
    });
    this.#feed = new Feed(this.flow);
    plan.upload.send(this.#feed).catch((error: BusError) => plan.sourceFailed(error));
  }

  tick(linkClear: boolean): void {
    if (!this.flow.isShut) this.flow.tick?.(linkClear);
  }

  connected(): void {
    if (!this.flow.isShut) this.flow.connected();
  }

  /** The handler has all of it, or will read no more. A source that is untouched may yet serve a retry. */
  finish(): void {
    const { upload } = this.#plan;
    this.shut();
    if (upload.begun) upload.stop();
    this.#plan.finished();
  }

  shut(): void {
    this.flow.shut();
    this.#feed.resume();
  }
}
