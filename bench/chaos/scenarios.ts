import type { Bus } from 'ibus-nats';
import { createClient, createHttpClient, type Client } from 'ibus-nats/contract';
import { machine, table } from '../support/report.js';
import { runBalanceChaos } from './balance.js';
import { ledger, type Method } from './contract.js';
import { measurePauses } from './pause.js';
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
/** One contract call in so many goes through the gateway. */
const HTTP_EVERY = 5;
const STREAMS = ['byId', 'byTuple', 'byToken', 'scan'] as const;
const METHOD_TITLES: Record<Method, string> = {
  read: 'idempotent call',
  byId: 'stream by id',
  byTuple: 'stream by tuple',
  byToken: 'stream by another cursor',
  scan: 'stream with checkpoints',
  write: 'not idempotent',
};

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
    const faults = [...FAULTS, 'gateways killed'] as const;
    const clients = new Map<Bus | string, Client<typeof ledger>>();
    const history = await underFaults(
      { seed, exchanges, exchangesPerFault: 500, faults },
      (bus, number, url) => {
        const way = isOverHttp(number) ? url : bus;
        if (!clients.has(way))
          clients.set(way, way === url ? createHttpClient(ledger, { url }) : createClient(bus, ledger));
        const method = methodOf(number);
        return runContractCall(clients.get(way)!, number, method, method === 'write' ? BRIEF_MS : AMPLE_MS);
      },
    );
    const all = [...history.results.keys()];
    const groups: Record<string, number[]> = {};
    for (const [method, title] of Object.entries(METHOD_TITLES)) {
      const numbers = all.filter((number) => methodOf(number) === method);
      groups[`${title}, bus`] = numbers.filter((number) => !isOverHttp(number));
      groups[`${title}, HTTP`] = numbers.filter(isOverHttp);
    }
    const writes = all.filter((number) => methodOf(number) === 'write');
    const others = all.filter((number) => methodOf(number) !== 'write');
    return {
      report: describe('Contracts, every fault', history, {
        'all idempotent or resumable': others,
        ...groups,
      }),
      passed: holds(history, others, ['whole']) && ranAtMostOnce(history, writes),
    };
  },

  pause: (seed, exchanges = 10_000) => measurePauses(seed, Math.ceil(exchanges / 500)),

  balance: (seed, exchanges = 10_000) => runBalanceChaos(seed, Math.ceil(exchanges / 2500)),
};

function methodOf(number: number): Method {
  if ((number % 1_000_000) % WRITE_EVERY === 0) return 'write';
  return scriptOf(number).kind === 'stream' ? STREAMS[number % STREAMS.length]! : 'read';
}

function isOverHttp(number: number): boolean {
  return number % HTTP_EVERY === 0;
}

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
  return numbers.filter((number) => (runs.get(number) ?? 0) > 1).length;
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
