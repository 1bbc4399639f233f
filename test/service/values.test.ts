import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { jsonEndpoint } from '../../src/index.js';
import { sharedServer } from '../support/harness.js';
import { openService } from '../support/services.js';

const server = sharedServer();
const naming = (text) => expect.stringContaining(text);

test.each([
  ['Windows-1252', Buffer.from('{"type":"café"}', 'latin1'), 'not UTF-8'],
  ['UTF-16', Buffer.from('\ufeff{"type":"a"}', 'utf16le'), 'UTF-16'],
])('JSON in %s is refused by name, as a request and as a reply', async (_name, bytes, cause) => {
  const { bus, service, nc } = await openService(server);
  await service.addEndpoint(
    'echo',
    jsonEndpoint('echo', (body) => body),
  );
  await service.addEndpoint('foreign', (message) => message.respond(bytes));
  expect((await nc.request('echo', bytes)).json().error).toEqual({ code: 400, description: naming(cause) });
  await expect(bus.requestJson('foreign')).rejects.toMatchObject({
    code: 'MALFORMED',
    message: naming(cause),
  });
});

test('a member called __proto__ travels both ways', async () => {
  const { bus, service } = await openService(server);
  await service.addEndpoint(
    'echo',
    jsonEndpoint('echo', (body) => body),
  );
  const reply = await bus.requestJson('echo', JSON.parse('{"__proto__":{"admin":true},"type":"mine"}'));
  expect(JSON.stringify(reply)).toBe('{"type":"echo","__proto__":{"admin":true}}');
});

test.each([
  ['Error', new Error('lost')],
  ['ArrayBuffer', new ArrayBuffer(2)],
  ['RegExp', /lost/],
])('a %s, which JSON would empty, is refused as a body, a reply and statistics', async (name, value) => {
  const { bus, service } = await openService(server, { statsHandler: () => value });
  const refusal = { code: 'INVALID_ARGUMENT', message: naming(name) };
  await service.addEndpoint(
    'give',
    jsonEndpoint('given', () => value),
  );
  await expect(bus.requestJson('give', value)).rejects.toMatchObject(refusal);
  await expect(bus.requestJson('give')).rejects.toMatchObject({ code: 'REMOTE', status: 500 });
  expect((await service.stats()).endpoints[0]).not.toHaveProperty('data');
  expect(bus.errors).toMatchObject([refusal, refusal]);
});

test.each([
  ['an ArrayBuffer', Uint8Array.of(1, 2).buffer],
  ['a DataView', new DataView(Uint8Array.of(0, 1, 2, 3).buffer, 1, 2)],
  ['bytes of another realm', runInNewContext('Uint8Array.of(1, 2)')],
])('%s is answered as its bytes', async (_name, bytes) => {
  const { service, nc } = await openService(server);
  await service.addEndpoint('bytes', (message) => message.respond(bytes));
  expect([...(await nc.request('bytes')).data]).toEqual([1, 2]);
});
