import { BusError, type Bus } from 'ibus-nats';
import { scriptOf } from './script.js';

export const TIMEOUT_MS = 8000;
/** An exchange that has not ended this long after its timeout counts as hung. */
const SLACK_MS = 5000;

export type Verdict = { kind: 'whole' | 'wrong or short' | 'hung' } | { kind: 'failed loudly'; code: string };

async function judge(bus: Bus, exchange: number): Promise<Verdict> {
  const script = scriptOf(exchange);
  const verdict = (whole: boolean): Verdict => ({ kind: whole ? 'whole' : 'wrong or short' });
  try {
    const { response, sections } = await bus.sendRequest2({ queueId: 'chaos', wsid: exchange }, TIMEOUT_MS);
    if (response) return verdict(script.single && response.json() === script.element(0).text);
    let index = 0;
    for await (const section of sections) {
      for await (const element of section.elements) {
        const expected = script.element(index++);
        if (section.type !== expected.section || element.json() !== expected.text) return verdict(false);
      }
    }
    return verdict(!script.single && index === script.count);
  } catch (error) {
    // No fault here damages bytes, so undecodable ones would be the library's doing.
    const loud = error instanceof BusError && error.code !== 'MALFORMED';
    return loud ? { kind: 'failed loudly', code: error.code } : verdict(false);
  }
}

/** Runs one exchange, and compares every element with what was to be sent. */
export function runExchange(bus: Bus, exchange: number): Promise<Verdict> {
  return new Promise((resolve) => {
    const watchdog = setTimeout(resolve, TIMEOUT_MS + SLACK_MS, { kind: 'hung' });
    void judge(bus, exchange).then((verdict) => {
      clearTimeout(watchdog);
      resolve(verdict);
    });
  });
}
