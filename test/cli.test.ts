import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { IBUS, jsonLines, runIbus } from './support/cli.js';
import { openBus, sharedServer } from './support/harness.js';
import { streaming } from './support/streams.js';

const server = sharedServer();

test('the built command starts with a shebang', () => {
  expect(readFileSync(IBUS, 'utf8')).toMatch(/^#!\/usr\/bin\/env node\n/);
});

test('each command works against a running service', async () => {
  const host = await openBus({ servers: server.url });
  const { id } = await host.serve({ queue: 'q', handler: streaming((ctx) => [ctx.partition]) });
  const env = { NATS_URL: server.url };

  const answer = await runIbus(['request', 'q', '--wsid', '7'], { env });
  expect(jsonLines(answer.stdout)).toEqual([{ kind: 'array', section: 0, type: 'rows', path: [], value: 3 }]);
  expect((await runIbus(['services'], { env })).stdout).toContain(id);
  expect((await runIbus(['stats', 'q', id], { env })).stdout).toMatch(/Z +1 +0 /);
  expect((await runIbus(['decode', '0a746578742f706c61696ec800686900'])).stdout).toBe(
    'trailing: response 200 "text/plain": hi (2 bytes)\n',
  );
});
