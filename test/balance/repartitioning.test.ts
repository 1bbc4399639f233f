// Follows "Changing the number of partitions" in docs/balancing.md, step by step.
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { createClient, defineContract, serveContract, unary } from '../../src/contract/index.js';
import { expectEven, failure, JETSTREAM, until, upTo } from '../support/balance.js';
import { openBus, sharedServer } from '../support/harness.js';

const server = sharedServer(JETSTREAM);
const ACCOUNTS = upTo(16);

const bankOf = (partitions) =>
  defineContract({
    queue: 'bank',
    partitions,
    methods: { pay: unary({ key: ({ account }) => account, ordered: true }) },
  });

test('going from 8 to 16 partitions under load runs every payment once, one at a time and in order', async () => {
  const ledger = ACCOUNTS.map(() => []);
  const busy = new Set();
  const overlaps = [];
  async function pay({ account, caller, number }, { epoch, partition }) {
    if (busy.has(account)) overlaps.push(account);
    busy.add(account);
    await delay(5);
    ledger[account].push({ caller, number, epoch, partition });
    busy.delete(account);
  }
  const open = (bank) => openBus({ servers: server.url, queues: bank.queues });
  const [oldBank, newBank] = [bankOf(8), bankOf(16)];
  const serve = async (bank) => serveContract(await open(bank), bank, { balance: true, handlers: { pay } });
  const clientOf = async (bank) => createClient(await open(bank), bank);

  // Two callers pay into every account. A payment that was refused before it ran is sent again.
  const clients = [await clientOf(oldBank), await clientOf(oldBank)];
  const paid = clients.map(() => ACCOUNTS.map(() => 0));
  const refused = new Set();
  let paying = true;
  async function keepPaying(caller, account) {
    while (paying) {
      try {
        await clients[caller].pay({ account, caller, number: paid[caller][account] }, { timeout: 25_000 });
        paid[caller][account]++;
      } catch (error) {
        if (error.code !== 'WRONG_PARTITION') throw error;
        refused.add(account);
        await delay(50);
      }
    }
  }
  async function expectProgress(caller, accounts) {
    const before = [...paid[caller]];
    await until(() => expect(accounts.filter((each) => paid[caller][each] <= before[each] + 1)).toEqual([]));
  }

  const old = [await serve(oldBank), await serve(oldBank)];
  const payments = Promise.all([0, 1].flatMap((caller) => ACCOUNTS.map((each) => keepPaying(caller, each))));
  await expectProgress(0, ACCOUNTS);
  await expect(serve(newBank)).rejects.toMatchObject(
    failure('INVALID_ARGUMENT', /16 partitions here, but 8/),
  );

  await Promise.all(old.map((service) => service.stop()));
  const services = await Promise.all([serve(newBank), serve(newBank)]);
  await until(() =>
    expectEven(
      services.map(({ partitions }) => partitions),
      16,
    ),
  );
  await until(() => expect([...refused].sort((a, b) => a - b)).toEqual(ACCOUNTS.slice(8)));
  await expectProgress(0, ACCOUNTS.slice(0, 8));

  for (const caller of [0, 1]) {
    clients[caller] = await clientOf(newBank);
    await expectProgress(caller, ACCOUNTS);
  }
  paying = false;
  await payments;

  expect(overlaps).toEqual([]);
  for (const [account, entries] of ledger.entries()) {
    for (const caller of [0, 1]) {
      const numbers = entries.filter((entry) => entry.caller === caller).map(({ number }) => number);
      expect(numbers).toEqual(upTo(paid[caller][account]));
    }
    expect(entries.filter(({ epoch }, index) => epoch < entries[index - 1]?.epoch)).toEqual([]);
    expect([entries[0].partition, entries.at(-1).partition]).toEqual([account % 8, account]);
  }
}, 60_000);
