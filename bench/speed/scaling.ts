// Whether ten times the work costs about ten times the time. This process is the caller.
import { createBus, type Bus } from 'ibus-nats';
import { figure, median, table } from '../support/report.js';
import { startWorker } from '../support/worker.js';
import { ECHO_BYTES, type Row } from './contender.js';
import { observe } from './contenders/ibus.js';
import type { ScalingHandler } from './scaling-handler.js';
import { checkedEcho, checkedRows } from './workloads.js';

const QUEUES = { one: 1, few: 200, many: 2000 };

function echoes(bus: Bus, queueId: string, count: number): Promise<unknown> {
  const echo = async (wsid: number) =>
    (await bus.sendRequest2({ queueId, wsid, resource: 'echo', body: ECHO_BYTES })).response?.data ?? '';
  return Promise.all(Array.from({ length: count }, (_, wsid) => checkedEcho(() => echo(wsid))));
}

export async function measureScaling(servers: string, rounds: number): Promise<string> {
  const handler = await startWorker<ScalingHandler>(new URL('scaling-handler.ts', import.meta.url));
  await handler.call('connect', servers, QUEUES);
  await handler.call('serve', 'one');
  const bus = await createBus({ servers, queues: QUEUES });
  const stream = (resource: string) => (count: number) =>
    checkedRows(
      observe(bus, 'one', resource, (element) => element.json<Row>()),
      count,
    );

  const cases: [string, number, (size: number) => Promise<unknown>][] = [
    ['rows in a stream', 100_000, stream('rows')],
    ['sections in a stream', 10_000, stream('sections')],
    [
      'calls in flight, 10 bursts',
      400,
      async (size) => {
        for (let burst = 0; burst < 10; burst++) await echoes(bus, 'one', size);
      },
    ],
    [
      'partitions: serve, call each, stop',
      QUEUES.few,
      async (size) => {
        const queue = size === QUEUES.few ? 'few' : 'many';
        await handler.call('serve', queue);
        await echoes(bus, queue, size);
        await handler.call('stop', queue);
      },
    ],
  ];

  const rows = [];
  for (const [name, size, run] of cases) {
    const times: [number[], number[]] = [[], []];
    for (let round = -1; round < rounds; round++) {
      for (const [index, factor] of [1, 10].entries()) {
        const start = performance.now();
        await run(size * factor);
        if (round >= 0) times[index]?.push(performance.now() - start);
      }
    }
    const [small, large] = [median(times[0]), median(times[1])];
    rows.push([
      name,
      figure(size),
      `${figure(small)} ms`,
      `${figure(large)} ms`,
      `${(large / small).toFixed(1)}x`,
    ]);
  }
  await bus.close();
  await handler.kill();
  return table(['Scaling', 'n', 'time for n', 'time for 10 n', 'ratio'], rows);
}
