// The client of the management API, whose replies are described in schemas/.
import type { Bus } from '../bus/bus.js';
import { managementPrefix } from '../bus/serving/management.js';
import { BusError, messageOf } from '../errors.js';
import type { Invocation } from './command.js';
import { CONNECTION_FLAGS } from './connection.js';
import { discover, DISCOVERY_FLAGS, noServices, withDiscovery } from './discovery.js';
import { JSON_FLAG, parseTimeout } from './flags.js';
import { recordsOf } from './reports.js';
import { layoutOf } from './shares.js';
import { table } from './table.js';

export const CONTROL_FLAGS = {
  timeout: { type: 'string', short: 't', value: 'time', help: 'limit on each reply; default 10s' },
  ...JSON_FLAG,
  ...CONNECTION_FLAGS,
} as const;

export const LISTING_FLAGS = { ...CONTROL_FLAGS, ...DISCOVERY_FLAGS } as const;

type Reply = Record<string, unknown>;
type Listing = Invocation<typeof LISTING_FLAGS>;
type Verb = 'partitions' | 'exchanges' | 'cancel' | 'drain';
type Ask = (instance: Instance, verb: Verb, body: object) => Promise<Reply>;

interface Instance {
  readonly name: string;
  readonly id: string;
}

/** The heading and the cell of each column. */
type Columns = Record<string, (item: Reply) => string>;

/** Asks the instance that the operands `<name> <id>` name to act. */
export function control(
  invocation: Invocation<typeof CONTROL_FLAGS>,
  verb: Verb,
  body: object,
): Promise<Reply> {
  const [name = '', id = ''] = invocation.operands;
  return withManagement(invocation, (ask) => ask({ name, id }, verb, body));
}

/**
 * Prints the partitions or exchanges of the instances that the operands `[name] [id]` select.
 * One that fails does not hide the others; the first failure is thrown after them.
 */
export async function printListing(
  invocation: Listing,
  verb: 'partitions' | 'exchanges',
  columns: Columns,
): Promise<void> {
  const { flags, out } = invocation;
  const outcomes = await withManagement(invocation, async (ask, bus) =>
    Promise.allSettled((await selected(bus, invocation)).map((instance) => readPages(ask, instance, verb))),
  );
  const items = outcomes.flatMap((each) => (each.status === 'fulfilled' ? each.value : []));
  const failures = outcomes.flatMap((each) => (each.status === 'rejected' ? [each.reason as Error] : []));
  const all: Columns = { NAME: (item) => cell(item.name), ID: (item) => cell(item.instance), ...columns };
  const rows = items.map((item) => Object.values(all).map((read) => read(item)));

  if (flags.json) await out.lines(items.map((item) => JSON.stringify(item)));
  else if (failures.length < outcomes.length) await out.lines(table([Object.keys(all), ...rows]));
  for (const failure of failures.slice(1)) out.warn(failure);
  if (failures[0]) throw failures[0];
}

/** A member of a reply, which may be missing or of any type. */
export function cell(value: unknown): string {
  return value === '' || value === undefined || typeof value === 'object' ? '-' : messageOf(value);
}

function withManagement<T>(invocation: Listing, use: (ask: Ask, bus: Bus) => Promise<T>): Promise<T> {
  const { flags, signal } = invocation;
  const timeout = parseTimeout(flags.timeout ?? '10s', '--timeout');
  return withDiscovery(invocation, (bus) => {
    const ask: Ask = ({ name, id }, verb, body) =>
      bus
        .requestJson(`${managementPrefix(name, id)}.${verb.toUpperCase()}`, body, { timeout, signal })
        .catch((error: BusError) => {
          if (error.code !== 'NO_RESPONDERS') throw error;
          const needs = verb === 'cancel' || verb === 'drain' ? 'remoteControl: true' : 'discovery';
          throw new BusError(error.code, `instance ${name} ${id} is not running, or serves without ${needs}`);
        });
    return use(ask, bus);
  });
}

/** One that is named in full is not looked for: it may be draining, and then answers no discovery. */
async function selected(bus: Bus, invocation: Listing): Promise<Instance[]> {
  const [name, id] = invocation.operands;
  if (name !== undefined && id !== undefined) return [{ name, id }];
  const found = (await discover(bus, invocation, 'PING')).filter(layoutOf);
  if (found.length === 0) throw noServices(invocation);
  return found;
}

/** Reads up to the first page's total, so that a list which grows meanwhile has an end. */
async function readPages(ask: Ask, instance: Instance, verb: 'partitions' | 'exchanges'): Promise<Reply[]> {
  const items = new Map<string, Reply>();
  for (let offset = 0, total = Infinity; offset < total;) {
    const { [verb]: list, queue, draining, ...paging } = await ask(instance, verb, { offset });
    const page = recordsOf(list);
    const known = items.size;
    for (const item of page)
      items.set(cell(item.id ?? item.partition), {
        name: instance.name,
        instance: instance.id,
        queue,
        draining,
        ...item,
      });
    if (items.size === known) break;
    offset += page.length;
    total = Math.min(total, Number(cell(paging.total)));
  }
  return [...items.values()];
}
