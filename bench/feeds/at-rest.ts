// What open feeds cost while nothing happens, with one client and one service.
import { setTimeout as delay } from 'node:timers/promises';
import { figure, table } from '../support/report.js';
import type { Worker } from '../support/worker.js';
import type { Method } from './contract.js';
import { Fleet } from './fleet.js';
import type { meters } from './side.js';

const OPENINGS: Record<Method, string> = { fromNow: 'a checkpoint', fromHistory: 'nothing' };
const SETTLING_MS = 3000;
const MEASURING_MS = 10_000;

export async function costAtRest(url: string, counts: number[]): Promise<string> {
  const rows: string[][] = [];
  for (const count of counts)
    for (const method of Object.keys(OPENINGS) as Method[]) rows.push(...(await measure(url, count, method)));
  const costs = ['sent a second', 'received a second', '% of a core', 'added heap, MB', 'resident, MB'];
  return table(['feeds', 'open with', 'side', ...costs], rows);
}

async function measure(url: string, count: number, method: Method): Promise<string[][]> {
  const fleet = await Fleet.start(url, count);
  try {
    const sides = Object.entries<Worker<typeof meters>>({
      client: fleet.client,
      service: await fleet.addService(),
    });
    const idle = await Promise.all(sides.map(([, side]) => side.call('memory')));
    await fleet.client.call('open', count, [method]);
    await fleet.allServed();
    await delay(SETTLING_MS);
    const rows = await Promise.all(
      sides.map(async ([name, side], index) => {
        const { sent, received, core } = await side.call('rates', MEASURING_MS);
        const { heapMb, residentMb } = await side.call('memory');
        const costs = [sent, received, core * 100, heapMb - idle[index]!.heapMb, residentMb];
        return [count.toLocaleString('en'), OPENINGS[method], name, ...costs.map(figure)];
      }),
    );
    const { failures } = await fleet.client.call('tally');
    if (failures.length > 0) throw new Error(`${failures.length} feeds failed at rest: ${failures[0]}`);
    return rows;
  } finally {
    await fleet.close();
  }
}
