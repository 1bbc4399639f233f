// An instance without `balance` shares every partition with those that hold leases on it, and so
// breaks their order. The two kinds find each other through discovery's ping, which every release
// answers. Since 1.1 ignores the body of a ping, later releases introduce themselves in it.
import { Buffer } from 'node:buffer';
import { parseJson } from '../../balance/jetstream.js';
import { encodeNotice, noticeSubject } from '../../balance/notices.js';
import { invalid, isRecord, type BusError } from '../../errors.js';
import { graceDeadline, type Route } from '../../service/lifecycle.js';
import { ServiceInstance } from '../../service/service-instance.js';
import type { EndpointHandler } from '../../service/service.js';
import type { Message } from '../../transport/connection.js';
import { gather } from '../../transport/gather.js';
import type { Transport } from '../../transport/transport.js';
import { METADATA } from './shares.js';

export interface MixingTerms {
  readonly queue: string;
  /** Where the instances of this service answer a ping. */
  readonly pingSubject: string;
  readonly balanced: boolean;
}

/** What an instance of the queue says of itself, in a ping or in its answer. */
interface Introduction {
  readonly balanced: boolean;
  /** Since when its kind has served the queue, as by `Date.now()`. Newcomers and earlier releases do not say. */
  readonly since: number | undefined;
}

/** A start waits this long only if somebody listens on the ping's subject and no instance of the queue answers. */
const ANSWER_MS = 250;
/** Answers that were gathered for longer than this, as across a pause, may be from instances that have gone since. */
const STALE_MS = 2000;
/** By then, an instance that started at the same moment answers pings too. */
const FIRST_LOOK_MS = 1000;
const WATCH_INTERVAL_MS = 10_000;
/** Keeps two instances from prompting each other for ever. */
const MIN_LOOK_INTERVAL_MS = 750;

/** Lets a `MixingGuard` see the pings first, so that it needs no subscription of its own. */
export class GuardedInstance extends ServiceInstance {
  guard: MixingGuard | undefined;

  override route(subject: string, handler: EndpointHandler): Route {
    const { guard } = this;
    if (subject !== guard?.pingSubject) return super.route(subject, handler);
    return super.route(subject, (message) => {
      const answer = guard.answer(message.data);
      return answer ? message.respond(answer) : handler(message);
    });
  }
}

/**
 * Keeps a queue to one kind of instance. A newcomer of the other kind is refused, and if it got in
 * unseen, the later kind stops. Anybody may send a ping, so only the answers to its own stop an instance.
 */
export class MixingGuard {
  readonly pingSubject: string;
  readonly #transport: Transport;
  readonly #lifecycle: ServiceInstance['lifecycle'];
  readonly #queue: string;
  readonly #balanced: boolean;
  #since = Date.now();
  #nextLookAt = 0;
  /** A user that may not ask is not made to try again, since each try leaves a line in the server's log. */
  #mayAsk = true;
  #reported = false;

  constructor(transport: Transport, { lifecycle }: ServiceInstance, terms: MixingTerms) {
    this.pingSubject = terms.pingSubject;
    this.#transport = transport;
    this.#lifecycle = lifecycle;
    this.#queue = terms.queue;
    this.#balanced = terms.balanced;
  }

  /** For an instance that is starting. Rejects if those that run are of the other kind. */
  async admit(): Promise<void> {
    // The first to answer speaks for all, so that a start does not have to wait.
    const [first] = await this.#ping(undefined, 1);
    if (first === undefined) return;
    if (first.balanced === this.#balanced) return this.#inheritFrom([first]);
    if (!this.#balanced) {
      const subject = noticeSubject(this.#queue);
      const notice = encodeNotice({ kind: 'refused', place: 'no balance' });
      await ifPermitted(this.#transport, subject, () => this.#transport.notify(subject, notice));
    }
    throw this.#mixed();
  }

  /**
   * For a balanced instance, until it stops. One without `balance` looks only when a ping prompts it.
   * @param onDuty Whether it is this instance's turn to look, so that not all of them ask.
   */
  watch(onDuty: () => boolean): void {
    const first = setTimeout(() => void this.#look(), FIRST_LOOK_MS).unref();
    const later = setInterval(() => void (onDuty() && this.#look()), WATCH_INTERVAL_MS).unref();
    void this.#lifecycle.stopped.then(() => [first, later].forEach(clearTimeout));
  }

  /** The answer to a ping, if that came from an instance of the queue. */
  answer(ping: Uint8Array): Uint8Array | undefined {
    const asker = this.#read(ping);
    if (!asker) return undefined;
    if (asker.balanced !== this.#balanced) {
      if (!this.#mayAsk && asker.since !== undefined) this.#report();
      else if (performance.now() >= this.#nextLookAt) void this.#look();
    }
    return this.#introduce(this.#lifecycle.stopping ? undefined : this.#since);
  }

  async #look(): Promise<void> {
    if (!this.#mayAsk || this.#lifecycle.stopping) return;
    const askedAt = performance.now();
    this.#nextLookAt = askedAt + MIN_LOOK_INTERVAL_MS;
    const answers = await this.#ping(this.#since, Infinity);
    if (this.#lifecycle.stopping || performance.now() - askedAt > STALE_MS) return;
    this.#inheritFrom(answers.filter(({ balanced }) => balanced === this.#balanced));
    const rivals = answers.filter(({ balanced }) => balanced !== this.#balanced);
    // Both kinds compare the same two numbers, so one of them stays however their clocks differ.
    const comesFirst = ({ since = Infinity, balanced }: Introduction): boolean =>
      since === this.#since ? balanced : since < this.#since;
    if (rivals.some(comesFirst)) this.#giveWay();
    else if (rivals.length > 0) this.#report();
    else this.#reported = false;
  }

  #inheritFrom(ownKind: readonly Introduction[]): void {
    this.#since = Math.min(this.#since, ...ownKind.map(({ since = Infinity }) => since));
  }

  #giveWay(): void {
    const error = this.#mixed(', so this one, the later, stops');
    this.#transport.onError(error, { queue: this.#queue });
    void this.#lifecycle.stop(graceDeadline(), error);
  }

  #report(): void {
    if (!this.#reported) this.#transport.onError(this.#mixed(), { queue: this.#queue });
    this.#reported = true;
  }

  /** The instances of the queue that answer. Never rejects. */
  async #ping(since: number | undefined, wanted: number): Promise<Introduction[]> {
    const { pingSubject: subject } = this;
    const accept = ({ data }: Message): boolean => this.#read(data) !== undefined;
    const request = { subject, data: this.#introduce(since), wanted, accept };
    const terms = { timeout: ANSWER_MS, idleTimeout: ANSWER_MS, signal: undefined };
    const replies = await ifPermitted(this.#transport, subject, () =>
      gather(this.#transport, request, terms),
    ).catch((error: BusError) => {
      if (error.code === 'PERMISSION') this.#mayAsk = false;
      return [];
    });
    return replies.flatMap(({ data }) => this.#read(data) ?? []);
  }

  /** It has the shape of discovery's report, which is what earlier releases answer with. */
  #introduce(since: number | undefined): Uint8Array {
    const metadata = { [METADATA.queue]: this.#queue, ...(this.#balanced && { [METADATA.balance]: '' }) };
    return Buffer.from(JSON.stringify({ metadata, since }));
  }

  #read(data: Uint8Array): Introduction | undefined {
    const report = data.length > 0 ? parseJson(data) : undefined;
    if (!isRecord(report) || !isRecord(report.metadata)) return undefined;
    const { metadata, since } = report;
    if (metadata[METADATA.queue] !== this.#queue) return undefined;
    return { balanced: METADATA.balance in metadata, since: typeof since === 'number' ? since : undefined };
  }

  #mixed(outcome = ''): BusError {
    const fault = `${this.#balanced ? 'another' : 'this'} instance has no balance${outcome}`;
    return invalid(
      `queue ${this.#queue} cannot be served both with and without balance, and ${fault}; ` +
        'give all instances the same, and to change it stop the old ones first',
    );
  }
}

/** Keeps a denial of what `work` publishes from `onError`: no service needs these permissions. */
async function ifPermitted<T>(transport: Transport, subject: string, work: () => T): Promise<Awaited<T>> {
  const unwatch = transport.watch({ publishDenied: (denied) => denied === subject });
  try {
    return await work();
  } finally {
    // The denial may come after the work has failed for another reason.
    transport.confirm().then(unwatch, unwatch);
  }
}
