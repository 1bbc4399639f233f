import { deferred, type Deferred } from '../async/promises.js';
import type { Payload } from '../codec/bytes.js';
import type { Visit } from './listener.js';

/** The body of a response, with a promise to wait for while the client is behind. */
export class PacedBody {
  readonly #visit: Visit;
  #room: Deferred | undefined;

  constructor(visit: Visit) {
    this.#visit = visit;
  }

  /** Set while the socket is full. Rejects if the visit is aborted. */
  get room(): Promise<void> | undefined {
    return this.#room?.promise;
  }

  write(data: Payload): void {
    const { response, signal } = this.#visit;
    if (response.write(data) || this.#room) return;
    const room = (this.#room = deferred());
    const onAbort = (): void => room.reject(signal.reason);
    if (signal.aborted) return onAbort();
    signal.addEventListener('abort', onAbort);
    response.once('drain', () => {
      signal.removeEventListener('abort', onAbort);
      this.#room = undefined;
      room.resolve();
    });
  }
}
