// How long a caller waits after `kill -9` of its service, while another one is up.
import { setTimeout as delay } from 'node:timers/promises';
import { createBus } from 'ibus-nats';
import { createClient, createHttpClient, type Client } from 'ibus-nats/contract';
import { startCluster } from '../../dev/nats-cluster.js';
import { figure, machine, median, quantile, table } from '../support/report.js';
import { startWorker, type Worker } from '../support/worker.js';
import { openFrontDoor } from './front-door.js';
import { watched } from './pause-contract.js';
import type { PauseService } from './pause-service.js';
import { busOptions, seeded } from './script.js';

const TITLES = { flow: 'flowing stream', feed: 'quiet feed', work: 'running idempotent call' };
type Method = keyof typeof TITLES;

/** One row of the report. */
interface Group {
  readonly title: string;
  readonly method: Method;
  readonly client: Client<typeof watched>;
  /** In seconds, one for each call that lost its service. */
  readonly pauses: number[];
}

const CALLS_PER_GROUP = 12;
const TIMEOUT_MS = 60_000;
/** A caller that merely waits for silence takes 5 s. No busy machine should make a sound one take this long. */
const SLOWEST_MEDIAN_S = 3;

/** The run fails only for a broken call, or a median that no load explains. */
export async function measurePauses(
  seed: number,
  kills: number,
): Promise<{ report: string; passed: boolean }> {
  const random = seeded(seed);
  const { nodes, stop } = await startCluster();
  const [callerUrl = '', ...serviceUrls] = nodes.map(({ proxy }) => proxy.url);
  // The caller and the two services each have a node of their own.
  const startService = (place: number): Promise<Worker<PauseService>> =>
    startWorker(new URL('pause-service.ts', import.meta.url), serviceUrls.slice(place, place + 1));
  const [bus, door, ...services] = await Promise.all([
    createBus(busOptions(callerUrl)),
    openFrontDoor(callerUrl),
    startService(0),
    startService(1),
  ]);
  const clients = { bus: createClient(bus, watched), HTTP: createHttpClient(watched, { url: door.url }) };
  const groups: Group[] = Object.entries(clients).flatMap(([way, client]) =>
    Object.entries(TITLES).map(([method, title]) => ({
      title: `${title}, ${way}`,
      method: method as Method,
      client,
      pauses: [],
    })),
  );

  let count = 0;
  async function killAmongCalls(victim: Worker<PauseService>, survivor: Worker<PauseService>): Promise<void> {
    const calls = groups.flatMap((group) =>
      Array.from({ length: CALLS_PER_GROUP }, () => ({ group, number: count++ })),
    );
    const ended = Promise.all(calls.map(({ group, number }) => arrivalsOf(group, number)));
    const begun = async (): Promise<number[]> => [
      ...(await victim.call('begun')),
      ...(await survivor.call('begun')),
    ];
    for (let seen: number[] = []; !calls.every(({ number }) => seen.includes(number)); seen = await begun())
      await Promise.race([ended, delay(20)]);
    // A kill may come at any moment between two of the caller's probes.
    await delay(300 + random() * 500);
    const hit = await victim.call('begun');
    const killedAt = performance.now();
    await Promise.all([victim.kill(), survivor.call('finishBelow', count)]);
    const arrivals = await ended;
    for (const [index, { group, number }] of calls.entries())
      if (hit.includes(number)) group.pauses.push(longestWait(arrivals[index]!, killedAt) / 1000);
  }

  try {
    for (let kill = 0; kill < kills; kill++) {
      const place = kill % 2;
      if (kill > 0) services[1 - place] = await startService(1 - place);
      await killAmongCalls(services[place]!, services[1 - place]!);
    }
  } finally {
    await Promise.all([bus.close({ graceMs: 0 }), door.close(), ...services.map((each) => each.kill())]);
    await stop();
  }
  const head = ['', 'calls hit', 'median, s', '99th percentile, s', 'longest, s'];
  return {
    report: `**The pause after ${kills} kills.** ${machine(nodes[0]!.server.version)}.\n\n${table(head, groups.map(rowOf))}`,
    passed: groups.every(({ pauses }) => median(pauses) < SLOWEST_MEDIAN_S),
  };
}

/** When each item came, or the answer. Throws if one is missing or repeated. */
async function arrivalsOf({ client, method, title }: Group, call: number): Promise<number[]> {
  const items = method === 'work' ? [await client.work(call, TIMEOUT_MS)] : client[method](call, TIMEOUT_MS);
  const times: number[] = [];
  for await (const { id } of items)
    if (id !== times.push(performance.now())) throw new Error(`${title}: item ${times.length} has id ${id}`);
  if (times.length === 0) throw new Error(`${title}: nothing came`);
  return times;
}

/** Rows that were in flight still come after the kill, so the first wait need not be the pause. */
function longestWait(arrivals: number[], killedAt: number): number {
  const times = [killedAt, ...arrivals.filter((time) => time > killedAt)];
  return Math.max(...times.slice(1).map((time, index) => time - times[index]!));
}

function rowOf({ title, pauses }: Group): string[] {
  const seconds = [median(pauses), quantile(pauses, 0.99), Math.max(...pauses)];
  return [title, String(pauses.length), ...seconds.map(figure)];
}
