import { waitUntil } from '../../async/alarm.js';
import { InFlight } from '../../async/in-flight.js';
import { currentScope } from '../../async/scope.js';
import { StatusError } from '../../errors.js';
import { graceDeadline } from '../../service/lifecycle.js';
import type { StopOptions } from '../../service/service.js';
import type { Visit } from './visit.js';

/** A set of routes. */
export interface Site {
  readonly stallTimeout: number;
  report(error: unknown): void;
  /** Sets the headers that every answer has, also during a shutdown, and may end the answer. Never throws. */
  open(visit: Visit): Route;
}

/** What answers one visit. */
export interface Route {
  /** May go on after it has ended the answer; a shutdown waits for that too. */
  serve(): Promise<void>;
  /** Answers for what `serve` threw before the first byte. */
  refuse(error: unknown): void;
  /** Hears what `serve` threw after that, for which the answer is cut off. */
  brokeOff?(error: unknown): void;
}

/** A visit, with what its adapter does for the reception. */
export interface Arrival extends Visit {
  abort(reason: unknown): void;
  /** Tells the client not to send another request on this connection, where that can be said. */
  turnAway?(): void;
  /** Called once the route is done. Resolves when the answer has left, or never will. */
  finish(): Promise<void>;
}

/** Why a closing gateway turns a request away, or cuts one short. */
export class ShuttingDown extends StatusError {
  readonly hasRun: boolean;

  constructor(hasRun: boolean) {
    super(503, 'the server is shutting down');
    this.hasRun = hasRun;
  }
}

export function clientLeft(): StatusError {
  return new StatusError(499, 'the client has left');
}

/** How long a client gets to take the error record of a stream that a shutdown has cut short. */
const LAST_WORDS_MS = 1000;

/** Takes each visit through its route, and sees them all out at a shutdown. */
export class Reception {
  readonly #site: Site;
  readonly #visits = new InFlight<Arrival>();
  #closing = false;

  constructor(site: Site) {
    this.#site = site;
  }

  /** Runs in a copy of the async context, so that what a hook enters does not reach the connection's next request. */
  accept(visit: Arrival): void {
    currentScope()
      .runInAsyncScope(() => this.#attend(visit))
      .catch((error: unknown) => {
        this.#site.report(error);
        visit.response.cutOff();
        this.#visits.delete(visit);
      });
  }

  async close(options?: StopOptions): Promise<void> {
    const deadline = graceDeadline(options);
    this.#closing = true;
    for (const visit of this.#visits.list()) if (visit.mayHandOver) visit.abort(new ShuttingDown(true));
    await waitUntil(deadline, this.#visits.emptied());
    for (const visit of this.#visits.list()) visit.abort(new ShuttingDown(true));
    await waitUntil(performance.now() + LAST_WORDS_MS, this.#visits.emptied());
    for (const { response } of this.#visits.list()) response.cutOff();
  }

  async #attend(visit: Arrival): Promise<void> {
    const { response, signal } = visit;
    this.#visits.add(visit);
    const route = this.#site.open(visit);
    try {
      if (!response.isEnded) {
        if (this.#closing) throw new ShuttingDown(false);
        await route.serve();
      }
    } catch (error) {
      if (!response.isStarted) {
        if (this.#closing) visit.turnAway?.();
        route.refuse(error);
      } else if (!response.isEnded) {
        if (!signal.aborted) route.brokeOff?.(error);
        response.cutOff();
      }
    }
    await visit.finish();
    this.#visits.delete(visit);
  }
}
