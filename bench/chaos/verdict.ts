// Runs one exchange, and compares all that arrives with what was to be sent.
import { setTimeout as delay } from 'node:timers/promises';
import { BusError, type Bus } from 'ibus-nats';
import { RpcError, type Client } from 'ibus-nats/contract';
import { isMatch, type ledger, type Method } from './contract.js';
import { digestOf, scriptOf } from './script.js';

export const KINDS = ['whole', 'failed loudly', 'wrong or short', 'hung'] as const;

export interface Verdict {
  readonly kind: (typeof KINDS)[number];
  readonly error?: Error & { code?: string };
}

/** An exchange that has not ended this long after its timeout counts as hung. */
const SLACK_MS = 5000;
/** Without it, calls that fail at once would use up the run during one fault. */
const PAUSE_AFTER_FAILURE_MS = 200;

async function judge(timeout: number, isWhole: () => Promise<boolean>): Promise<Verdict> {
  let watchdog: NodeJS.Timeout | undefined;
  const outcome = await new Promise<Verdict>((resolve) => {
    watchdog = setTimeout(resolve, timeout + SLACK_MS, { kind: 'hung' });
    isWhole().then(
      (whole) => resolve({ kind: whole ? 'whole' : 'wrong or short' }),
      (error: Error) => resolve({ kind: isLoud(error) ? 'failed loudly' : 'wrong or short', error }),
    );
  });
  clearTimeout(watchdog);
  if (outcome.kind !== 'whole') await delay(PAUSE_AFTER_FAILURE_MS);
  return outcome;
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
  client: Client<typeof ledger>,
  exchange: number,
  method: Method,
  timeout: number,
): Promise<Verdict> {
  const script = scriptOf(exchange);
  return judge(timeout, async () => {
    if (method === 'read' || method === 'write')
      return (await client[method](exchange, timeout)) === script.element(0).text;
    const ids = [...Array(script.count).keys()].filter((id) => method !== 'scan' || isMatch(id));
    let count = 0;
    for await (const { id, text, position } of client[method](exchange, timeout))
      if (position !== count || id !== ids[count++] || text !== script.element(id).text) return false;
    return count === ids.length;
  });
}
