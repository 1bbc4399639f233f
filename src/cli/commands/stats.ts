import { defineCommand } from '../command.js';
import { CONNECTION_FLAGS } from '../connection.js';
import { discover, DISCOVERY_FLAGS, noServices, withDiscovery } from '../discovery.js';
import { JSON_FLAG } from '../flags.js';
import { endpointsOf, textOr, type Report } from '../reports.js';
import { table } from '../table.js';

type Row = (string | number)[];

const FIGURES = ['REQUESTS', 'ERRORS', 'AVERAGE', 'LAST ERROR'];

export const stats = defineCommand({
  name: 'stats',
  summary: 'Show the requests, errors and times of each instance',
  operands: ['[name]', '[id]'],
  flags: {
    endpoints: { type: 'boolean', short: 'e', help: 'a row for each endpoint or partition' },
    ...JSON_FLAG,
    ...DISCOVERY_FLAGS,
    ...CONNECTION_FLAGS,
  },
  examples: ['ibus stats', 'ibus stats orders --endpoints'],
  async run(invocation) {
    const { flags, out } = invocation;
    const reports = await withDiscovery(invocation, (bus) => discover(bus, invocation, 'STATS'));
    if (reports.length === 0) throw noServices(invocation);
    if (flags.json) return out.lines(reports.map((report) => JSON.stringify(report)));
    const rows = flags.endpoints
      ? [['NAME', 'ID', 'ENDPOINT', ...FIGURES], ...reports.flatMap(endpointRows)]
      : [['NAME', 'ID', 'STARTED', ...FIGURES], ...reports.map(instanceRow)];
    return out.lines(table(rows));
  },
});

function instanceRow(report: Report): Row {
  const started = textOr(report.started, '-').replace(/\.\d+Z$/, 'Z');
  return [report.name, report.id, started, ...figures(endpointsOf(report))];
}

function endpointRows(report: Report): Row[] {
  return endpointsOf(report).map((each) => [
    report.name,
    report.id,
    textOr(each.name, '-'),
    ...figures([each]),
  ]);
}

/** Errors carry no time, so of several endpoints the one with the most errors speaks. */
function figures(endpoints: Record<string, unknown>[]): Row {
  const sum = (field: string): number => endpoints.reduce((total, each) => total + amount(each[field]), 0);
  const requests = sum('num_requests');
  const [worst] = endpoints.toSorted((a, b) => amount(b.num_errors) - amount(a.num_errors));
  const average = requests === 0 ? '-' : formatNanoseconds(sum('processing_time') / requests);
  return [requests, sum('num_errors'), average, textOr(worst?.last_error)];
}

function amount(value: unknown): number {
  return typeof value === 'number' ? value : 0;
}

function formatNanoseconds(nanoseconds: number): string {
  if (nanoseconds < 999_500) return `${Math.round(nanoseconds / 1e3)}µs`;
  return nanoseconds < 999_950_000
    ? `${(nanoseconds / 1e6).toFixed(1)}ms`
    : `${(nanoseconds / 1e9).toFixed(2)}s`;
}
