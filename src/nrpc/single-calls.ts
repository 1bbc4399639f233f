import { setImmediate as nextTurn } from 'node:timers/promises';
import type { DescMessage, Message } from '@bufbuild/protobuf';
import { deferred } from '../async/promises.js';
import { BusError, malformed } from '../errors.js';
import { Call, type CallPlan } from './call.js';
import type { Payloads } from './payloads.js';

export interface RequestPlan extends CallPlan {
  readonly payloads: Payloads;
  readonly output: DescMessage;
}

/** Reads the whole answer of one server. Throws its `NrpcError`, or `MALFORMED`. */
export function readSingleReply({ payloads, output, subject }: RequestPlan, data: Uint8Array): Message {
  const reply = payloads.decodeReply(output, data);
  if (reply.kind === 'message') return reply.message;
  throw malformed(`${subject} answered with the end of a stream, but the method has no streamedReply here`);
}

/** A call whose outcome is a promise. */
abstract class SingleCall<Plan extends CallPlan> extends Call<Plan> {
  readonly #outcome = deferred();

  protected run(): Promise<void> {
    this.start();
    return this.#outcome.promise;
  }

  protected settle(error: BusError | undefined): void {
    if (error) this.#outcome.reject(error);
    else this.#outcome.resolve();
  }
}

/** One request and one reply. */
export class UnaryCall extends SingleCall<RequestPlan> {
  #reply!: Message;

  async send(): Promise<Message> {
    await this.run();
    return this.#reply;
  }

  protected override read(data: Uint8Array): void {
    this.#reply = readSingleReply(this.plan, data);
    this.end();
  }
}

/** A `NoReply` request or a `NoRequest` publication, which is done when the NATS server has it. */
export class OneWayCall extends SingleCall<CallPlan> {
  protected override readonly wantsReply = false;

  send(): Promise<void> {
    return this.run();
  }

  protected override published(): void {
    void this.#confirm();
  }

  async #confirm(): Promise<void> {
    const { host, subject } = this.plan;
    const flushed = await host.context.transport.flush();
    // A denial comes before the flush is answered, but takes longer to get through the client.
    await nextTurn();
    if (flushed) this.end();
    else
      this.fail(new BusError('DATA_LOSS', `the connection dropped; the message to ${subject} may be lost`));
  }
}
