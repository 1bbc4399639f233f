import type { Bus } from '../../bus/bus.js';
import { defineCommand, type Invocation } from '../command.js';
import { CONNECTION_FLAGS } from '../connection.js';
import { coverageOf, formatRange, type Coverage } from '../coverage.js';
import {
  discover,
  DISCOVERY_FLAGS,
  endpointsOf,
  noServices,
  shareOf,
  textOr,
  withDiscovery,
  type Report,
} from '../discovery.js';
import { JSON_FLAG } from '../flags.js';
import { parseQueues, QUEUE_FLAGS } from '../queue-flags.js';
import { table } from '../table.js';

const FLAGS = {
  queue: { ...QUEUE_FLAGS.queue, help: 'a queue that should be served, with its partition count' },
  ...JSON_FLAG,
  ...DISCOVERY_FLAGS,
  ...CONNECTION_FLAGS,
} as const;

const HEADINGS = ['NAME', 'ID', 'VERSION', 'ENDPOINTS', 'QUEUE', 'PARTITIONS', 'WIRE', 'DESCRIPTION'];

export const services = defineCommand({
  name: 'services',
  summary: 'List the running instances, and the partitions that nobody serves',
  operands: ['[name]'],
  flags: FLAGS,
  examples: ['ibus services', 'ibus services --queue orders=100 --json'],
  async run(invocation) {
    const { flags, operands, out } = invocation;
    const expected = parseQueues(flags.queue);
    const { everyone, instances } = await withDiscovery(invocation, (bus) => survey(bus, invocation));

    const listed = new Set(instances.map((each) => shareOf(each)?.queue));
    const queues = coverageOf(
      everyone.flatMap((each) => shareOf(each) ?? []),
      expected,
    ).filter(({ queue }) => operands.length === 0 || listed.has(queue) || expected.has(queue));

    if (flags.json) await out.json({ instances, queues });
    else {
      const rows = instances.length === 0 ? [] : table([HEADINGS, ...instances.map(row)]);
      const gap = rows.length > 0 && queues.length > 0 ? [''] : [];
      await out.lines([...rows, ...gap, ...queues.flatMap(verdicts)]);
    }
    if (instances.length === 0) throw noServices(invocation);
  },
});

/**
 * Everyone is pinged: services of other names may serve the same queue, and an instance with
 * thousands of endpoints cannot fit its `INFO` into a message.
 */
async function survey(
  bus: Bus,
  invocation: Invocation<typeof FLAGS>,
): Promise<{ everyone: Report[]; instances: Report[] }> {
  const [name] = invocation.operands;
  const [infos, pings] = await Promise.all([
    discover(bus, invocation, 'INFO'),
    discover(bus, { ...invocation, operands: [] }, 'PING'),
  ]);
  const byId = new Map([...pings, ...infos].map((report) => [`${report.name}.${report.id}`, report]));
  const everyone = [...byId.values()];
  return { everyone, instances: everyone.filter((report) => name === undefined || report.name === name) };
}

function row(report: Report): (string | number)[] {
  const share = shareOf(report);
  return [
    report.name,
    report.id,
    textOr(report.version, '-'),
    'endpoints' in report ? endpointsOf(report).length : '-',
    share?.queue ?? '-',
    share ? `${share.served ? formatRange(share.served) : 'none'} of ${share.count}` : '-',
    share?.wire ?? '-',
    textOr(report.description),
  ];
}

function verdicts({ queue, counts, wires, unserved }: Coverage): string[] {
  const missing = unserved.map(formatRange).join(', ');
  return [
    missing === ''
      ? 'every partition is served'
      : `nobody serves partition${/\D/.test(missing) ? 's' : ''} ${missing}`,
    ...(counts.length > 1 ? [`the partition counts disagree: ${counts.join(', ')}`] : []),
    ...(wires.length > 1 ? [`the wires disagree: ${wires.join(', ')}`] : []),
  ].map((verdict) => `queue ${queue}: ${verdict}`);
}
