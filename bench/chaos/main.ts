// npm run chaos [-- --scenario repair,faults,contracts,pause,balance --exchanges 1000 --seed 1 --write]
// The seed fixes the exchanges and the order of the faults; their timing is the machine's.
import { parseArgs } from 'node:util';
import { publish } from '../support/report.js';
import { integer } from './flags.js';
import { SCENARIOS } from './scenarios.js';

const known = Object.keys(SCENARIOS);
const { values: flags } = parseArgs({
  options: {
    scenario: { type: 'string', default: known.join(',') },
    exchanges: { type: 'string' },
    seed: { type: 'string', default: '1' },
    write: { type: 'boolean' },
  },
});

const seed = integer(flags.seed, '--seed', 2000);
const exchanges =
  flags.exchanges === undefined ? undefined : integer(flags.exchanges, '--exchanges', 900_000);
const names = flags.scenario.split(',');
const unknown = names.find((name) => !known.includes(name));
if (unknown !== undefined)
  throw new Error(`there is no scenario ${unknown}; choose from ${known.join(', ')}`);

// In the order of `SCENARIOS`: the last one changes the server that is started.
for (const name of known.filter((each) => names.includes(each))) {
  const { report, passed } = await SCENARIOS[name]!(seed, exchanges);
  await publish(`chaos-${name}`, report, flags.write);
  console.log(`${name}, seed ${seed}: ${passed ? 'passed' : 'FAILED'}`);
  if (!passed) process.exitCode = 1;
}
