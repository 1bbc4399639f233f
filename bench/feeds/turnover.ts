// Quiet feeds on two instances, which are replaced again and again.
import { seeded } from '../chaos/script.js';
import { figure, median, table } from '../support/report.js';
import { comesTrue, Fleet } from './fleet.js';

const INSTANCES = 2;
/** The share of the feeds that get an event as an instance goes. So most stay silent until the end. */
const BUSY_SHARE = 0.01;

/** Each round is a rolling deploy, which replaces both instances, and a `kill -9` of one. */
export async function liveThroughTurnover(
  url: string,
  count: number,
  rounds: number,
): Promise<{ report: string; passed: boolean }> {
  const random = seeded(1);
  const all = [...Array(count).keys()];
  const fleet = await Fleet.start(url, count);
  const seconds = { stop: [] as number[], kill: [] as number[] };
  let appended = 0;

  async function append(feeds: number[]): Promise<void> {
    appended += feeds.length;
    await fleet.append(feeds);
  }

  async function replaceOldest(how: keyof typeof seconds): Promise<void> {
    await fleet.addService();
    // The events just before are on their way as it goes, and it never hears of those just after.
    await append(all.filter(() => random() < BUSY_SHARE / 2));
    const oldest = fleet.services.shift()!;
    const start = performance.now();
    await Promise.all([
      how === 'stop' ? oldest.call('shutDown').finally(oldest.kill) : oldest.kill(),
      append(all.filter(() => random() < BUSY_SHARE / 2)),
    ]);
    await fleet.allServed();
    seconds[how].push((performance.now() - start) / 1000);
  }

  try {
    for (let instance = 0; instance < INSTANCES; instance++) await fleet.addService();
    await fleet.client.call('open', count, ['fromNow', 'fromHistory']);
    await fleet.allServed();
    const start = performance.now();
    for (let round = 1; round <= rounds; round++) {
      for (let instance = 0; instance < INSTANCES; instance++) await replaceOldest('stop');
      await replaceOldest('kill');
      console.error(`round ${round} of ${rounds}`);
    }
    await append(all);
    await comesTrue(async () => {
      const { events, skipped, failures } = await fleet.client.call('tally');
      return events + skipped >= appended || failures.length > 0;
    });

    const { events, repeated, failures } = await fleet.client.call('tally');
    for (const failure of new Set(failures)) console.error(failure);
    const counts = [count, rounds, rounds, appended, failures.length, appended - events, repeated];
    const head = ['feeds', 'deploys', 'kills', 'events', 'feeds failed', 'events lost', 'events repeated'];
    const took = (times: number[]): string =>
      `${figure(median(times))} s (at most ${figure(Math.max(...times))} s)`;
    return {
      report: [
        table(head, [counts.map((each) => each.toLocaleString('en'))]),
        `The run took ${Math.round((performance.now() - start) / 1000)} s. In the median, the last feed was served ` +
          `again ${took(seconds.stop)} after a graceful stop, and ${took(seconds.kill)} after a kill.`,
      ].join('\n\n'),
      passed: failures.length === 0 && events === appended && repeated === 0,
    };
  } finally {
    await fleet.close();
  }
}
