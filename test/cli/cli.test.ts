import { spawnSync } from 'node:child_process';
import { existsSync, openSync, closeSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { COMMANDS } from '../../src/cli/commands/index.js';
import { EXITS } from '../../src/cli/exit.js';
import { cleanEnv, failure, IBUS, runIbus, startIbus } from '../support/cli.js';

const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');

test('the bin of the package starts with a shebang, and knows its version', async () => {
  const { bin, version } = JSON.parse(read('package.json'));
  expect(read(bin.ibus)).toMatch(/^#!\/usr\/bin\/env node\n/);
  expect(await startIbus(['--version']).exited).toMatchObject({ code: 0, stdout: `${version}\n` });
});

test('--help lists the commands, and the flags of each', async () => {
  const overview = await runIbus(['--help']);
  expect(overview.code).toBe(0);
  for (const { name, summary, flags } of COMMANDS) {
    expect(overview.stdout).toContain(summary);
    const { code, stdout } = await runIbus([name, '--help']);
    expect([code, Object.keys(flags).filter((flag) => !stdout.includes(`--${flag} `))]).toEqual([0, []]);
  }
});

test('the manual has every flag and exit code', () => {
  const manual = read('docs/cli.md');
  const described = COMMANDS.filter(({ name }) => manual.includes(`## \`ibus ${name}`));
  expect(described.map(({ name }) => name)).toEqual(['request', 'services', 'stats', 'decode']);
  for (const flag of described.flatMap(({ flags }) => Object.keys(flags)))
    expect(manual).toMatch(new RegExp(`\`--${flag}[ \`]`));
  for (const { code } of Object.values(EXITS)) expect(manual).toMatch(new RegExp(`^\\| ${code} `, 'm'));
});

test.each([
  ['reqest', /unknown command "reqest"; the commands are request, /],
  ['--json services', /flags go after the command/],
  ['services --jsno', /Unknown option '--jsno'/],
  ['services --server', /argument missing/],
  ['services a b', /unexpected "b"/],
  ['services --queue orders', /such as orders=100/],
  ['services --queue a=1,b', /such as orders=100, not "b"/],
  ['services --queue a=1;b=2', /such as orders=100/],
  ['services --queue a=1,a=2', /names "a" twice/],
  ['gateway --queue ,', /--queue needs a value/],
  ['postman --amqp amqp://127.0.0.1:1 --service a --queue a=1,b=2', /takes one queue/],
  ['request', /<queue> is missing/],
  ['request q -w 1 -w 2', /--wsid is given more than once/],
  ['request q --wsid 1e3', /--wsid must be an integer/],
  ['request q --wsid 9223372036854775808', /64 signed bits/],
  ['request q --partitions 0', /--partitions must be an integer from 1/],
  ['request q --timeout 5', /such as 500ms/],
  ['request q -X HEAD', /method must be one of/],
  ['request q -H Accept', /name:value/],
  ['request q -H \t:x', /name:value/],
  ['gateway --queue q=1 --grace 5', /--grace must be a time/],
  ['request q --timeout 0s', /--timeout must be more than 0/],
  ['request q --attachment a=1 --attachment a=2', /--attachment names "a" twice/],
  ['request q --extra a=1 --extra a=2', /--extra names "a" twice/],
  ['request q --wait 5', /--wait must be a time/],
  ['services --wait none', /--wait must be a time/],
  ['stats --api-prefix >', /--api-prefix must be a subject/],
  ['stats a.b', /service name or id/],
  ['request q --extra App=shop', /double quotes/],
  ['request q --extra Id=9007199254740993', /lose digits/],
  ['request q --wire middle', /'trailing' or 'leading'/],
  ['request q -d a -f b', /not both/],
  ['request q -d \ufffd', /--body-file/],
  ['request q -f no-such-file', /cannot read --body-file no-such-file: no such file/],
  ['request q --upload', /--upload needs --body-file/],
  ['request q --upload -f no-such-file', /no such file/],
  ['request q --upload --plain -f -', /not --plain/],
  ['request q -f .', /directory/],
])('ibus %s is a usage error', async (line, pattern) => {
  expect(await runIbus(line.split(' '))).toMatchObject({ ...failure(2, pattern), stdout: '' });
});

test.skipIf(!existsSync('/dev/full'))('output that cannot be written is a failure', () => {
  const full = openSync('/dev/full', 'w');
  const options = { stdio: ['ignore', full, 'pipe'], env: cleanEnv(), encoding: 'utf8' };
  const { status, stderr } = spawnSync(process.execPath, [IBUS, 'decode', '01'], options);
  closeSync(full);
  expect({ code: status, stderr }).toEqual(failure(70, /cannot write to standard output: ENOSPC/));
});
