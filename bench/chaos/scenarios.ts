import { figure, machine, median, table } from '../support/report.js';
import { runBalanceChaos } from './balance.js';
import { FAULTS, underFaults, type History } from './rig.js';
import { scriptOf } from './script.js';
import { KINDS, runContractCall, runExchange, type Verdict } from './verdict.js';

/** Without a number of exchanges, a scenario runs at its full size. */
type Scenario = (seed: number, exchanges?: number) => Promise<{ report: string; passed: boolean }>;

/** For calls that have to succeed: a fault may cost them time, and must not be mistaken for their end. */
const AMPLE_MS = 60_000;
const BRIEF_MS = 8000;
/** One contract call in so many is not idempotent. */
const WRITE_EVERY = 11;

export const SCENARIOS: Record<string, Scenario> = {
  async repair(seed, exchanges = 10_000) {
    const faults = ['nodes killed', 'connections cut'] as const;
    const history = await underFaults({ seed, exchanges, exchangesPerFault: 150, faults }, (bus, number) =>
      runExchange(bus, number, { timeout: AMPLE_MS, retry: 'idempotent' }),
    );
    const all = [...history.results.keys()];
    const uploads = all.filter((number) => scriptOf(number).kind === 'upload');
    return {
      report: describe("Services alive, `retry: 'idempotent'`", history, {
        all,
        'uploads among them': uploads,
      }),
      passed: holds(history, all, ['whole']),
    };
  },

  async faults(seed, exchanges = 10_000) {
    const history = await underFaults(
      { seed, exchanges, exchangesPerFault: 150, faults: FAULTS },
      (bus, number) => runExchange(bus, number, { timeout: BRIEF_MS }),
    );
    const all = [...history.results.keys()];
    return {
      report: describe('Every fault, no retry', history, { all }),
      passed: ranAtMostOnce(history, all),
    };
  },

  async contracts(seed, repeatable = 100_000) {
    const exchanges = Math.round((repeatable * WRITE_EVERY) / (WRITE_EVERY - 1));
    const isWrite = (number: number): boolean => (number % 1_000_000) % WRITE_EVERY === 0;
    const history = await underFaults(
      { seed, exchanges, exchangesPerFault: 500, faults: FAULTS },
      (bus, number) =>
        isWrite(number)
          ? runContractCall(bus, number, 'write', BRIEF_MS)
          : runContractCall(bus, number, scriptOf(number).kind === 'stream' ? 'list' : 'read', AMPLE_MS),
    );
    const all = [...history.results.keys()];
    const [writes, others] = [all.filter(isWrite), all.filter((number) => !isWrite(number))];
    const pauses = others.flatMap((number) => {
      const { span, pauseMs } = history.results.get(number)!;
      const runs = history.runs.get(number) ?? [];
      const hit = runs.length > 1 && runs.some((killedAt = -1) => killedAt > span[0] && killedAt < span[1]);
      return hit ? [pauseMs / 1000] : [];
    });
    const groups = { 'idempotent or resumable': others, 'not idempotent': writes };
    const [middle, longest] = [median(pauses), Math.max(...pauses)].map(figure);
    const paused =
      pauses.length === 0
        ? 'No call lost its service.'
        : `${pauses.length} calls lost their service, and paused for ${middle} s (median), ${longest} s at most.`;
    return {
      report: `${describe('Contracts, every fault', history, groups)}\n\n${paused}`,
      passed: holds(history, others, ['whole']) && ranAtMostOnce(history, writes),
    };
  },

  balance: (seed, exchanges = 10_000) => runBalanceChaos(seed, Math.ceil(exchanges / 2500)),
};

/** Prints the first exchanges that ended otherwise. A run without a fault proves nothing, and does not hold. */
function holds(
  { results, faults }: History<Verdict>,
  numbers: number[],
  allowed: Verdict['kind'][],
): boolean {
  const strays = numbers.filter((number) => !allowed.includes(results.get(number)!.kind));
  for (const number of strays.slice(0, 10)) {
    const { kind, error } = results.get(number)!;
    console.error(`exchange ${number}: ${kind}`, error?.code ?? '', error?.message ?? '');
  }
  return strays.length === 0 && faults.length > 0;
}

/** Nor would a run in which next to nothing gets through. */
function ranAtMostOnce(history: History<Verdict>, numbers: number[]): boolean {
  const whole = numbers.filter((number) => history.results.get(number)!.kind === 'whole');
  const sound = holds(history, numbers, ['whole', 'failed loudly']);
  return sound && repeatsAmong(history, numbers) === 0 && whole.length >= numbers.length / 4;
}

function repeatsAmong({ runs }: History<Verdict>, numbers: number[]): number {
  return numbers.filter((number) => (runs.get(number)?.length ?? 0) > 1).length;
}

function describe(title: string, history: History<Verdict>, groups: Record<string, number[]>): string {
  const { results, faults, seconds, serverVersion } = history;
  const rows = Object.entries(groups).map(([name, numbers]) => {
    const kinds = KINDS.map((kind) => numbers.filter((number) => results.get(number)!.kind === kind).length);
    return [
      name,
      ...[numbers.length, ...kinds, repeatsAmong(history, numbers)].map((count) =>
        count.toLocaleString('en'),
      ),
    ];
  });
  const codes = [...results.values()].flatMap(({ error }) => error?.code ?? []);
  const failures = codes.length > 0 ? ` Failures: ${tally(codes)}.` : '';
  return [
    `**${title}.** ${machine(serverVersion)}; ${seconds} s. Faults: ${tally(faults)}.${failures}`,
    table(['', 'exchanges', ...KINDS, 'run again'], rows),
  ].join('\n\n');
}

function tally(names: string[]): string {
  const count = (name: string): number => names.filter((each) => each === name).length;
  return [...new Set(names)]
    .sort()
    .map((name) => `${name} ${count(name)}`)
    .join(', ');
}
