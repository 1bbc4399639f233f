import type { Bus } from '../../bus/bus.js';
import { defineCommand, type Invocation } from '../command.js';
import { CONNECTION_FLAGS } from '../connection.js';
import { coverageOf, type Coverage } from '../coverage.js';
import { discover, DISCOVERY_FLAGS, noServices, withDiscovery } from '../discovery.js';
import { JSON_FLAG } from '../flags.js';
import { parseQueues, QUEUE_FLAGS } from '../queue-flags.js';
import { formatRange, type Range } from '../../balance/ranges.js';
import { endpointsOf, textOr, type Report } from '../reports.js';
import { hostOf, layoutOf, methodsOf, servedBy, sharesOf } from '../shares.js';
import { table } from '../table.js';

const FLAGS = {
  queue: { ...QUEUE_FLAGS.queue, help: 'a queue that should be served, with its partition count' },
  ...JSON_FLAG,
  ...DISCOVERY_FLAGS,
  ...CONNECTION_FLAGS,
} as const;

interface QueueSummary extends Coverage {
  /** The kind of each method of its contract. Absent without one. */
  readonly methods?: Record<string, string>;
}

export const services = defineCommand({
  name: 'services',
  summary: 'List the running instances, and the partitions that nobody serves or several do',
  operands: ['[name]'],
  flags: FLAGS,
  examples: ['ibus services', 'ibus services --queue orders=100 --json'],
  async run(invocation) {
    const { flags, operands, out } = invocation;
    const expected = parseQueues(flags.queue);
    const { everyone, instances } = await withDiscovery(invocation, (bus) => survey(bus, invocation));

    const listed = new Set(instances.map((each) => layoutOf(each)?.queue));
    const queues = coverageOf(everyone.flatMap(sharesOf), expected)
      .filter(({ queue }) => operands.length === 0 || listed.has(queue) || expected.has(queue))
      .map((coverage) => withMethods(coverage, everyone));

    if (flags.json) await out.json({ instances, queues });
    else {
      const rows = instances.length === 0 ? [] : instanceTable(instances);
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

function withMethods(coverage: Coverage, everyone: Report[]): QueueSummary {
  const methods = everyone.filter((each) => layoutOf(each)?.queue === coverage.queue).flatMap(methodsOf);
  return methods.length === 0 ? coverage : { ...coverage, methods: Object.fromEntries(methods) };
}

function instanceTable(instances: Report[]): string[] {
  const wide = instances.some(hostOf);
  const rows = instances.map((report) => {
    const layout = layoutOf(report);
    return [
      report.name,
      report.id,
      ...(wide ? [hostOf(report) || '-'] : []),
      textOr(report.version, '-'),
      'endpoints' in report ? endpointsOf(report).length : '-',
      layout?.queue ?? '-',
      layout ? `${servedBy(report).map(formatRange).join(',') || 'none'} of ${layout.count}` : '-',
      layout?.wire ?? '-',
      textOr(report.description),
    ];
  });
  const headings = ['VERSION', 'ENDPOINTS', 'QUEUE', 'PARTITIONS', 'WIRE', 'DESCRIPTION'];
  return table([['NAME', 'ID', ...(wide ? ['HOST'] : []), ...headings], ...rows]);
}

function verdicts({ queue, counts, wires, unserved, overlapping, methods }: QueueSummary): string[] {
  const offered = Object.entries(methods ?? {}).map(([name, kind]) => `${name} (${kind})`);
  return [
    unserved.length === 0 ? 'every partition is served' : `nobody serves ${partitionsIn(unserved)}`,
    ...(counts.length > 1 ? [`the partition counts disagree: ${counts.join(', ')}`] : []),
    ...(wires.length > 1 ? [`the wires disagree: ${wires.join(', ')}`] : []),
    ...(overlapping ? [`instances overlap on ${partitionsIn(overlapping)}`] : []),
    ...(methods ? [`methods ${offered.join(', ')}`] : []),
  ].map((verdict) => `queue ${queue}: ${verdict}`);
}

function partitionsIn(ranges: Range[]): string {
  const text = ranges.map(formatRange).join(', ');
  return `partition${/\D/.test(text) ? 's' : ''} ${text}`;
}
