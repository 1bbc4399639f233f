// What one bad input costs a service that validates it: the figures of docs/security.md.
// npm run build && npx tsx dev/validation-cost.ts
import { execFileSync } from 'node:child_process';
import { type } from 'arktype';
import { createBus } from 'ibus-nats';
import { defineContract, serveContract, unary, type Schema } from 'ibus-nats/contract';
import { createMemoryConnection } from 'ibus-nats/testing';
import * as v from 'valibot';
import { z } from 'zod';

const lines = z.array(z.object({ sku: z.string(), count: z.int() }));
const SERVICES: Record<string, { input: Schema; maxInputBytes?: number }> = {
  zod: { input: lines },
  'zod, with .max(100)': { input: lines.max(100) },
  valibot: { input: v.array(v.object({ sku: v.string(), count: v.number() })) },
  arktype: { input: type({ sku: 'string', count: 'number' }).array() },
  'zod, with maxInputBytes: 64_000': { input: lines, maxInputBytes: 64_000 },
};
const SIZES = [64_000, 1_000_000, 4_000_000];

/** Sends `[{},{},…]`, which has the most faults for its size, and gives what the refusal took. */
async function measure(name: string, bytes: number): Promise<string> {
  const { input, maxInputBytes } = SERVICES[name]!;
  const contract = defineContract({ queue: 'q', methods: { place: unary({ input }) } });
  const bus = await createBus({ connection: createMemoryConnection(), queues: contract.queues });
  await serveContract(bus, contract, { maxInputBytes, handlers: { place() {} } });
  const send = (body: string) => bus.sendRequest2({ queueId: 'q', resource: 'place', body }, Infinity);
  await send('[{}]');

  const body = `[${'{},'.repeat(Math.floor(bytes / 3) - 2)}{}]`;
  const [cpuBefore, rssBefore] = [process.cpuUsage(), process.memoryUsage.rss()];
  const { response } = await send(body);
  const { user, system } = process.cpuUsage(cpuBefore);
  const growth = process.resourceUsage().maxRSS * 1024 - rssBefore;
  await bus.close();
  return `${response?.statusCode}, ${Math.round((user + system) / 1000)} ms, ${Math.round(growth / 1e6)} MB`;
}

const [name, size] = process.argv.slice(2);
if (name) console.log(await measure(name, Number(size)));
else {
  // A process for each figure, since the peak of memory never falls.
  const inOwnProcess = (...args: string[]): string =>
    String(execFileSync(process.execPath, [...process.execArgv, process.argv[1]!, ...args])).trim();
  console.log(`status, CPU time and growth of peak memory for ${SIZES.join(', ')} bytes`);
  for (const each of Object.keys(SERVICES))
    console.log(`${each}: ${SIZES.map((bytes) => inOwnProcess(each, String(bytes))).join(' | ')}`);
}
