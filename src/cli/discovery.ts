// Asks `$SRV` who is there. Any client may answer, so nothing in a reply is taken on trust.
import { internalsOf } from '../bus/internals.js';
import type { Bus } from '../bus/bus.js';
import { NO_BYTES } from '../codec/bytes.js';
import { BusError, invalid, malformed, messageOf, show } from '../errors.js';
import { readJsonReply } from '../service/json-api.js';
import { checkName } from '../service/names.js';
import { DEFAULT_API_PREFIX } from '../service/service-instance.js';
import { resolveCallOptions } from '../transport/call-options.js';
import type { Message } from '../transport/connection.js';
import { gather } from '../transport/gather.js';
import { isLiteralSubject } from '../transport/subjects.js';
import type { Invocation } from './command.js';
import { withBus, type CONNECTION_FLAGS } from './connection.js';
import { parseTimeout, type FlagValues } from './flags.js';
import type { Report } from './reports.js';
import { layoutOf, type Layout } from './shares.js';

export const DISCOVERY_FLAGS = {
  wait: { type: 'string', value: 'time', help: 'how long services get to answer discovery; default 1s' },
  'api-prefix': { type: 'string', value: 'subject', help: 'the discovery prefix, in place of $SRV' },
} as const;

type Discovering = Invocation<typeof DISCOVERY_FLAGS>;
type Verb = 'PING' | 'INFO' | 'STATS';

/** Throws `INVALID_ARGUMENT`, so a command calls it before it dials. */
export function discoverySettings(flags: FlagValues<typeof DISCOVERY_FLAGS>): {
  prefix: string;
  timeout: number;
} {
  const { 'api-prefix': prefix = DEFAULT_API_PREFIX, wait = '1s' } = flags;
  if (!isLiteralSubject(prefix))
    throw invalid(`--api-prefix must be a subject without wildcards, not ${show(prefix)}`);
  const timeout = parseTimeout(wait, '--wait');
  if (timeout === Infinity) throw invalid('--wait must be a time such as 500ms');
  return { prefix, timeout };
}

/** Checks the flags and the operands `[name] [id]`, connects, and runs `use`. */
export function withDiscovery<T>(
  invocation: Discovering & Invocation<typeof CONNECTION_FLAGS>,
  use: (bus: Bus) => Promise<T>,
): Promise<T> {
  discoverySettings(invocation.flags);
  for (const token of invocation.operands.slice(0, 2)) checkName(token, 'a service name or id');
  return withBus(invocation, { queues: {} }, use);
}

/** The replies of all instances, or of those that the operands `[name] [id]` select, by name and id. */
export async function discover(bus: Bus, invocation: Discovering, verb: Verb): Promise<Report[]> {
  const address = invocation.operands;
  const reports: Report[] = [];
  await ask(bus, invocation, [verb, ...address], (subject, message) => {
    try {
      reports.push(readReport(subject, message));
    } catch (error) {
      invocation.out.warn(`skipped a reply to ${subject}: ${messageOf(error)}`);
    }
    return address.length === 2;
  });
  return reports.sort((a, b) => a.name.localeCompare(b.name, 'en') || a.id.localeCompare(b.id, 'en'));
}

/** What the first instance to answer says of `queue`. */
export async function discoverQueue(
  bus: Bus,
  invocation: Discovering,
  queue: string,
): Promise<Layout | undefined> {
  let found: Layout | undefined;
  await ask(bus, invocation, ['PING'], (subject, message) => {
    try {
      const layout = layoutOf(readReport(subject, message));
      if (layout?.queue === queue) found = layout;
    } catch {
      // Another service's fault is of no concern to this request.
    }
    return found !== undefined;
  });
  return found;
}

export function noServices({ operands }: Discovering): BusError {
  const which = operands.length === 0 ? '' : ` ${operands.join(' ')}`;
  return new BusError('NO_RESPONDERS', `no service${which} answered discovery; Go ibus services never do`);
}

/** @param take Gets each reply, and returns true if that was the last one needed. */
async function ask(
  bus: Bus,
  { flags, signal }: Discovering,
  tokens: string[],
  take: (subject: string, message: Message) => boolean,
): Promise<void> {
  const { prefix, timeout } = discoverySettings(flags);
  const subject = [prefix, ...tokens].join('.');
  const request = { subject, data: NO_BYTES, wanted: 1, accept: (reply: Message) => take(subject, reply) };
  const { transport } = internalsOf(bus).context;
  try {
    await gather(transport, request, resolveCallOptions({ timeout, signal }));
  } catch (error) {
    if ((error as BusError).code !== 'NO_RESPONDERS') throw error;
  }
  if (!transport.connected) throw new BusError('CLOSED', 'the connection to NATS dropped during discovery');
}

function readReport(subject: string, message: Message): Report {
  const reply = readJsonReply(subject, message);
  if (typeof reply.name === 'string' && typeof reply.id === 'string') return reply as Report;
  throw malformed('it has no name and id');
}
