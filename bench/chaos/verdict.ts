// Runs one exchange, and compares all that arrives with what was to be sent.
import { setTimeout as delay } from 'node:timers/promises';
import { BusError, type Bus } from 'ibus-nats';
import { createClient, RpcError } from 'ibus-nats/contract';
import { ledger } from './contract.js';
import { digestOf, scriptOf } from './script.js';

export const KINDS = ['whole', 'failed loudly', 'wrong or short', 'hung'] as const;

export interface Verdict {
  readonly kind: (typeof KINDS)[number];
  readonly error?: Error & { code?: string };
  /** On the `performance.now()` clock. */
  readonly span: readonly [number, number];
  /** The longest wait for the answer or its next row. */
  readonly pauseMs: number;
}

/** An exchange that has not ended this long after its timeout counts as hung. */
const SLACK_MS = 5000;
/** Without it, calls that fail at once would use up the run during one fault. */
const PAUSE_AFTER_FAILURE_MS = 200;

/** @param isWhole Calls `progress` for each row. */
async function judge(timeout: number, isWhole: (progress: () => void) => Promise<boolean>): Promise<Verdict> {
  const start = performance.now();
  let [last, pauseMs] = [start, 0];
  const progress = (): void => {
    pauseMs = Math.max(pauseMs, performance.now() - last);
    last = performance.now();
  };
  let watchdog: NodeJS.Timeout | undefined;
  const outcome = await new Promise<Pick<Verdict, 'kind' | 'error'>>((resolve) => {
    watchdog = setTimeout(resolve, timeout + SLACK_MS, { kind: 'hung' });
    isWhole(progress).then(
      (whole) => resolve({ kind: whole ? 'whole' : 'wrong or short' }),
      (error: Error) => resolve({ kind: isLoud(error) ? 'failed loudly' : 'wrong or short', error }),
    );
  });
  clearTimeout(watchdog);
  progress();
  if (outcome.kind !== 'whole') await delay(PAUSE_AFTER_FAILURE_MS);
  return { ...outcome, span: [start, last], pauseMs };
}

/** No fault here damages bytes, so undecodable ones would be the library's doing. */
function isLoud(error: unknown): boolean {
  return error instanceof RpcError || (error instanceof BusError && error.code !== 'MALFORMED');
}

export function runExchange(
  bus: Bus,
  exchange: number,
  options: { timeout: number; retry?: 'idempotent' },
): Promise<Verdict> {
  const script = scriptOf(exchange);
  return judge(options.timeout, async () => {
    const body = script.kind === 'large body' ? Buffer.concat([...script.chunks()]) : undefined;
    const upload = script.kind === 'upload' ? script.chunks() : undefined;
    const { response, sections } = await bus.sendRequest2(
      { queueId: 'chaos', wsid: exchange, body, upload },
      options,
    );
    if (response && response.statusCode >= 500)
      throw new BusError('REMOTE', response.text(), { status: response.statusCode });
    if (body ?? upload) return response?.json() === (await digestOf(script.chunks()));
    if (response) return script.kind === 'single' && response.json() === script.element(0).text;
    let index = 0;
    for await (const section of sections) {
      for await (const element of section.elements) {
        const expected = script.element(index++);
        if (section.type !== expected.section || element.json() !== expected.text) return false;
      }
    }
    return script.kind === 'stream' && index === script.count;
  });
}

/** @param method `write` is the one that must not be repeated. */
export function runContractCall(
  bus: Bus,
  exchange: number,
  method: keyof typeof ledger.methods,
  timeout: number,
): Promise<Verdict> {
  const script = scriptOf(exchange);
  const client = createClient(bus, ledger);
  return judge(timeout, async (progress) => {
    if (method !== 'list') return (await client[method](exchange, timeout)) === script.element(0).text;
    let index = 0;
    for await (const row of client.list(exchange, timeout)) {
      progress();
      if (row.index !== index || row.text !== script.element(index++).text) return false;
    }
    return index === script.count;
  });
}
