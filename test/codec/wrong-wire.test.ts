import { expect, test } from 'vitest';
import { decodePacket, encodePacket } from '../../src/codec/index.js';
import { openBus, openClient, openPair, ownServer } from '../support/harness.js';

test.each([
  ['trailing', 'leading'],
  ['leading', 'trailing'],
])('a caller on %s is told to set %s', async (mine, theirs) => {
  const { call } = await openPair(await ownServer(), (_ctx, sender) => sender.sendJson({ ok: true }), {
    caller: { wire: mine },
    host: { wire: theirs },
  });
  await expect(call()).rejects.toMatchObject({
    code: 'MALFORMED',
    message: expect.stringContaining(`set wire: '${theirs}'`),
    cause: { wire: theirs, packet: { kind: 'response', statusCode: 200 } },
  });
});

test('bytes that neither wire reads get no advice', () => {
  const cut = encodePacket('leading', { kind: 'array', type: 'rows', path: [], name: '', data: '' }).subarray(
    0,
    5,
  );
  expect(() => decodePacket('leading', cut)).toThrow(
    expect.objectContaining({ code: 'MALFORMED', message: expect.not.stringContaining('set wire') }),
  );
});

test.each([
  ['stores', {}],
  ['refuses', { max_msg_size: 1 }],
])("a JetStream stream that %s a partition's requests is named", async (_name, limits) => {
  const server = await ownServer({ config: 'jetstream { store_dir: store }' });
  const { streams } = await (await openClient(server)).jetstreamManager({ timeout: 20_000 });
  await streams.add({ name: 'AUDIT', subjects: ['q0'], storage: 'memory', ...limits });
  await expect((await openBus({ servers: server.url })).sendRequest2({ queueId: 'q' })).rejects.toMatchObject(
    {
      code: 'MALFORMED',
      message: expect.stringContaining('JetStream stream "AUDIT"'),
    },
  );
});
