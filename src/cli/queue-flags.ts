import type { Wire } from '../codec/packet.js';
import { checkWire } from '../codec/wire.js';
import { invalid, show } from '../errors.js';
import { parseInteger, type FlagValues } from './flags.js';

export const EXCHANGE_FLAGS = {
  wire: { type: 'string', value: 'layout', help: 'trailing (the default) or leading' },
  plain: { type: 'boolean', help: 'do not offer the extended exchange' },
  verbose: { type: 'boolean', help: 'log every packet to standard error' },
} as const;

/** For a command that works with a fixed set of queues. */
export const QUEUE_FLAGS = {
  queue: {
    type: 'string',
    multiple: true,
    list: true,
    value: 'name=count',
    help: 'a queue and its number of partitions',
  },
  ...EXCHANGE_FLAGS,
} as const;

/** The options of a bus that `QUEUE_FLAGS` stand for. `queues` is empty if none was given. */
export function queueSettings(flags: FlagValues<typeof QUEUE_FLAGS>): {
  queues: Record<string, number>;
  wire: Wire;
  extended: boolean;
  verbose: boolean;
} {
  return {
    queues: Object.fromEntries(parseQueues(flags.queue)),
    wire: checkWire(flags.wire ?? 'trailing'),
    extended: !flags.plain,
    verbose: flags.verbose ?? false,
  };
}

export function parseQueues(entries: readonly string[] = []): Map<string, number> {
  const queues = new Map<string, number>();
  for (const entry of entries) {
    const [, name, count] = /^(.+)=(.*)$/.exec(entry) ?? [];
    // A name may hold "=", but one like `a=4;b` is a list with another separator.
    if (name === undefined || count === undefined || /=\d+\W/.test(name))
      throw invalid(`--queue needs a name and a partition count, such as orders=100, not ${show(entry)}`);
    if (queues.has(name)) throw invalid(`--queue names ${show(name)} twice`);
    queues.set(name, parseInteger(count, `the partition count of queue ${show(name)}`, 1));
  }
  return queues;
}
