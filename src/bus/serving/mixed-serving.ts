// An instance without `balance` shares every partition with those that hold leases on it, and so
// breaks their order. The two kinds find each other through discovery, which every release answers.
import { ignore } from '../../async/promises.js';
import { parseJson } from '../../balance/jetstream.js';
import { encodeNotice, noticeSubject } from '../../balance/notices.js';
import { invalid, isRecord, type BusError } from '../../errors.js';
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

/** Waited in full only if somebody listens on the ping's subject and no instance of the queue answers. */
const ANSWER_MS = 250;
const WATCH_INTERVAL_MS = 10_000;

/** For an instance that is starting. Rejects if those that run are of the other kind. */
export async function refuseMixing(transport: Transport, terms: MixingTerms): Promise<void> {
  const { queue, balanced } = terms;
  // The first to answer speaks for all, so that a start does not have to wait.
  const kind = await ping(transport, terms, () => true).catch(ignore);
  if (kind === undefined || kind.balanced === balanced) return;
  if (!balanced) {
    const subject = noticeSubject(queue);
    const notice = encodeNotice({ kind: 'refused', place: 'no balance' });
    await ifPermitted(transport, subject, () => transport.notify(subject, notice));
  }
  throw mixed(queue, balanced ? 'another instance has no balance' : 'this instance has no balance');
}

/**
 * For a balanced instance. Reports one without `balance` that got in, as those of earlier releases
 * do. Returns the function that ends the watch.
 * @param onDuty Whether it is this instance's turn to look, so that not all of them ask.
 */
export function watchForMixing(transport: Transport, terms: MixingTerms, onDuty: () => boolean): () => void {
  const { queue } = terms;
  let reported = false;
  async function look(): Promise<void> {
    const found = (await ping(transport, terms, ({ balanced }) => !balanced)) !== undefined;
    if (found && !reported) transport.onError(mixed(queue, 'another instance has no balance'), { queue });
    reported = found;
  }
  const stop = (): void => clearInterval(timer);
  // A user that may not ask is not made to try again, since each try leaves a line in the server's log.
  const timer = setInterval(() => void (onDuty() && look().catch(stop)), WATCH_INTERVAL_MS).unref();
  return stop;
}

interface InstanceKind {
  readonly balanced: boolean;
}

/** The first instance of the queue that answers and is wanted. Rejects if this user may not ask. */
async function ping(
  transport: Transport,
  { queue, pingSubject: subject }: MixingTerms,
  wanted: (kind: InstanceKind) => boolean,
): Promise<InstanceKind | undefined> {
  const kindOf = ({ data }: Message): InstanceKind | undefined => {
    const report = parseJson(data);
    const metadata = isRecord(report) && isRecord(report.metadata) ? report.metadata : {};
    const kind = { balanced: METADATA.balance in metadata };
    return metadata[METADATA.queue] === queue && wanted(kind) ? kind : undefined;
  };
  const request = { subject, data: new Uint8Array(), wanted: 1, accept: (reply: Message) => !!kindOf(reply) };
  const terms = { timeout: ANSWER_MS, idleTimeout: ANSWER_MS, signal: undefined };
  const [reply] = await ifPermitted(transport, subject, () =>
    gather(transport, request, terms).catch((error: BusError) => {
      if (error.code === 'NO_RESPONDERS') return [];
      throw error;
    }),
  );
  return reply && kindOf(reply);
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

function mixed(queue: string, fault: string): BusError {
  return invalid(
    `queue ${queue} cannot be served both with and without balance, and ${fault}; ` +
      'give all instances the same, and to change it stop the old ones first',
  );
}
