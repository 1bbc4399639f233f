// npm run bench:feeds [-- --only rest|turnover --feeds 10000 --rounds 20 --write]
import { parseArgs } from 'node:util';
import { startNatsServer } from '../../dev/nats-server.js';
import { integer } from '../chaos/flags.js';
import { machine, publish } from '../support/report.js';
import { costAtRest } from './at-rest.js';
import { liveThroughTurnover } from './turnover.js';

const { values: flags } = parseArgs({
  options: {
    only: { type: 'string' },
    feeds: { type: 'string', default: '10000' },
    rounds: { type: 'string', default: '20' },
    write: { type: 'boolean' },
  },
});
const count = integer(flags.feeds, '--feeds', 100_000);
const rounds = integer(flags.rounds, '--rounds', 1000);
if (![undefined, 'rest', 'turnover'].includes(flags.only))
  throw new Error(`--only takes rest or turnover, not ${flags.only}`);

const server = await startNatsServer();
const show = (name: string, report: string): Promise<void> =>
  publish(name, `${machine(server.version)}.\n\n${report}`, flags.write);

if (flags.only !== 'turnover')
  await show('feeds-rest', await costAtRest(server.url, [Math.ceil(count / 10), count]));
if (flags.only !== 'rest') {
  const { report, passed } = await liveThroughTurnover(server.url, count, rounds);
  await show('feeds-turnover', report);
  console.log(passed ? 'passed' : 'FAILED');
  if (!passed) process.exitCode = 1;
}
await server.stop();
