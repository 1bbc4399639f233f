import { StatusError } from '../../errors.js';
import type { ResultSender } from '../../sections/result-sender.js';
import { fromStatus, RpcError } from '../rpc-error.js';
import { ERROR_SECTION, writeError } from '../wire.js';
import type { ServedCall } from './served-call.js';

/** Writes the answer to one call. A stream opens with its first item, so an earlier error is a plain status. */
export class Answer {
  readonly #call: ServedCall;
  #out: ResultSender | undefined;

  constructor(call: ServedCall) {
    this.#call = call;
  }

  open(): ResultSender {
    return (this.#out ??= this.#call.sender.sendParallelResponse2({ headers: this.#call.responseHeaders }));
  }

  close(): void {
    this.open().close();
  }

  respond(statusCode: number, json: string | undefined): Promise<void> {
    const contentType = json === undefined ? '' : 'application/json';
    const { sender, responseHeaders: headers } = this.#call;
    return sender.sendResponse({ statusCode, contentType, data: json ?? '', headers });
  }

  /** Throws what the caller may not see, so that the bus reports it and answers with a bare 500. */
  fail(thrown: unknown): Promise<void> {
    const error = this.#disclose(thrown);
    const json = writeError(error);
    if (this.#out === undefined) return this.respond(error.status, json);
    const sent = this.#out.objectSection(ERROR_SECTION, [], new TextEncoder().encode(json));
    this.#out.close(new StatusError(error.status, error.message));
    return sent;
  }

  #disclose(thrown: unknown): RpcError {
    if (thrown instanceof StatusError) return fromStatus(thrown.status, thrown.message);
    if (!(thrown instanceof RpcError)) throw thrown;
    // Another service's refusal is about our call to it, unless this method declares the same.
    const declaration = this.#call.route.method.errors[thrown.code as string];
    if (thrown.method !== undefined && declaration?.status !== thrown.status) throw thrown;
    return thrown as RpcError;
  }
}
