import type { Message } from '@bufbuild/protobuf';
import { deferred } from '../async/promises.js';
import { nextTurn } from '../async/turns.js';
import { BusError, malformed } from '../errors.js';
import { Call, type CallPlan } from './call.js';

/** Throws the `NrpcError` in the whole answer of one server, or `MALFORMED`. */
export function checkSingleReply({ payloads, subject }: CallPlan, data: Uint8Array): void {
  if (payloads.endIn(data) === undefined) return;
  throw malformed(`${subject} answered with the end of a stream, but the method has no streamedReply here`);
}

/** A call whose outcome is a promise. */
abstract class SingleCall extends Call {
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
export class UnaryCall extends SingleCall {
  #reply!: Message;

  async send(): Promise<Message> {
    await this.run();
    return this.#reply;
  }

  protected override read(data: Uint8Array): void {
    checkSingleReply(this.plan, data);
    this.#reply = this.plan.payloads.decode(this.plan.method.output, data);
    this.end();
  }
}

/** A `NoReply` request or a `NoRequest` publication, which is done when the NATS server has it. */
export class OneWayCall extends SingleCall {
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
    await new Promise<void>(nextTurn);
    if (flushed) this.end();
    else
      this.fail(new BusError('DATA_LOSS', `the connection dropped; the message to ${subject} may be lost`));
  }
}
