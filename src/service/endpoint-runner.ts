import { InFlight } from '../async/in-flight.js';
import { disclose, type BusError } from '../errors.js';
import type { Message } from '../transport/connection.js';
import type { Transport } from '../transport/transport.js';
import { EndpointMessage } from './endpoint-message.js';
import type { Workload } from './lifecycle.js';
import type { EndpointHandler } from './service.js';
import type { Tally } from './tally.js';

/** Runs endpoint handlers: times them to their end, and answers for those that fail. */
export class EndpointRunner implements Workload {
  readonly #transport: Transport;
  readonly #running = new InFlight<EndpointMessage>();

  constructor(transport: Transport) {
    this.#transport = transport;
  }

  /** The subscription callback for a handler. */
  callback(handler: EndpointHandler, tally?: Tally): (message: Message) => void {
    return (message) => void this.#run(handler, new EndpointMessage(this.#transport, message, tally), tally);
  }

  get busy(): boolean {
    return this.#running.size > 0;
  }

  idle(): Promise<void> {
    return this.#running.emptied();
  }

  endAll(reason: BusError): void {
    for (const message of this.#running.list()) {
      message.cutOff(reason.message);
      this.#running.delete(message);
    }
  }

  async #run(handler: EndpointHandler, message: EndpointMessage, tally: Tally | undefined): Promise<void> {
    const start = performance.now();
    this.#running.add(message);
    try {
      await handler(message);
    } catch (thrown) {
      const shown = disclose(thrown, this.#transport.onError);
      message.fail(shown.status, shown.message);
    }
    tally?.count(performance.now() - start);
    this.#running.delete(message);
  }
}
