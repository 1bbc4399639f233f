import { InFlight } from '../async/in-flight.js';
import { Line, Room } from '../async/line.js';
import { giveWay, timeIsLongUp } from '../async/scheduler.js';
import { freshScope } from '../async/scope.js';
import { afterAllMicrotasks } from '../async/turns.js';
import { disclose, type BusError } from '../errors.js';
import type { Message } from '../transport/connection.js';
import { headersSize } from '../transport/headers.js';
import type { Transport } from '../transport/transport.js';
import { EndpointMessage } from './endpoint-message.js';
import type { Workload } from './lifecycle.js';
import type { EndpointHandler } from './service.js';
import type { Tally } from './tally.js';

interface Job {
  readonly handler: EndpointHandler;
  readonly message: EndpointMessage;
  readonly tally: Tally | undefined;
}

/** What a waiting request takes on the heap besides its bytes. */
const REQUEST_WEIGHT = 512;
/** A parsed header line of four bytes takes about a hundred. */
const HEADER_BYTE_WEIGHT = 16;

/**
 * Runs endpoint handlers, each in an async context of its own: times them to their end, and answers
 * for those that fail. Each starts once the microtasks of the one before are through, since an
 * async handler does its work in those, and gives way first if the process's time is spent.
 */
export class EndpointRunner implements Workload {
  readonly #transport: Transport;
  readonly #underWay = new InFlight<EndpointMessage>();
  readonly #waiting: Line<Job>;
  /** `'behind'` from when it has had to give way until nothing waits. */
  #line: 'idle' | 'moving' | 'behind' = 'idle';

  constructor(transport: Transport, maxWaitingBytes: number) {
    this.#transport = transport;
    this.#waiting = new Line(new Room(maxWaitingBytes));
  }

  /** The subscription callback for a handler. One without a tally, such as discovery's, never waits. */
  callback(handler: EndpointHandler, tally?: Tally): (message: Message) => void {
    return (received) => {
      const job = { handler, message: new EndpointMessage(this.#transport, received, tally), tally };
      if (!tally) return this.#start(job);
      if (this.#line === 'idle' && !timeIsLongUp()) this.#start(job);
      else this.#hold(job, received);
      if (this.#line !== 'idle') return;
      this.#line = 'moving';
      this.#advanceSoon();
    };
  }

  get busy(): boolean {
    return this.#underWay.size > 0;
  }

  idle(): Promise<void> {
    return this.#underWay.emptied();
  }

  endAll(reason: BusError): void {
    while (this.#waiting.length > 0) this.#waiting.shift();
    for (const message of this.#underWay.list()) {
      message.cutOff(reason.message);
      this.#underWay.delete(message);
    }
  }

  #hold(job: Job, { subject, reply = '', data }: Message): void {
    const headerWeight = headersSize(job.message.headers) * HEADER_BYTE_WEIGHT;
    const weight = REQUEST_WEIGHT + subject.length + reply.length + data.length + headerWeight;
    if (this.#line === 'behind' && !this.#waiting.admits(weight)) {
      job.tally?.count(0);
      return job.message.fail(503, 'the service has too many requests waiting');
    }
    this.#underWay.add(job.message);
    this.#waiting.join(job, weight);
  }

  #advanceSoon(): void {
    afterAllMicrotasks(this.#advance);
  }

  readonly #advance = (): void => {
    if (this.#waiting.length === 0 || !timeIsLongUp()) return this.#startNext();
    this.#line = 'behind';
    giveWay(this.#startNext);
  };

  readonly #startNext = (): void => {
    const next = this.#waiting.shift();
    if (!next) return void (this.#line = 'idle');
    this.#start(next);
    this.#advanceSoon();
  };

  #start(job: Job): void {
    this.#underWay.add(job.message);
    void freshScope().runInAsyncScope(this.#run, this, job);
  }

  async #run({ handler, message, tally }: Job): Promise<void> {
    const start = performance.now();
    try {
      await handler(message.view());
    } catch (thrown) {
      const shown = disclose(thrown, (error) => this.#transport.onError(error, { subject: message.subject }));
      message.fail(shown.status, shown.message);
    }
    tally?.count(performance.now() - start);
    this.#underWay.delete(message);
  }
}
