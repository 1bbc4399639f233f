// src/transport uses these private members of the NATS clients, and quietly does without a missing one.
// So a version that moves or renames one has to fail here.
import { Socket } from 'node:net';
import { describe, expect, test } from 'vitest';
import { isDown, protocolOf, stopStatuses } from '../../src/transport/client-internals.js';
import { headersSize, toHeaders } from '../../src/transport/headers.js';
import manifest from '../../package.json' with { type: 'json' };
import { FAST_RECONNECT } from '../support/faults.js';
import { openClient, openClientV3, ownServer, sharedServer } from '../support/harness.js';

const server = sharedServer();

test('users get the version of nats that is tested', async () => {
  const { default: installed } = await import('nats/package.json', { with: { type: 'json' } });
  expect(manifest.dependencies.nats).toBe(installed.version);
});

test('headers tell their size on the wire', () => {
  expect(headersSize(toHeaders({ a: 'b' }))).toBe('NATS/1.0\r\na: b\r\n\r\n'.length);
});

describe.each([
  ['nats 2', openClient],
  ['nats 3', openClientV3],
])('%s', (_name, open) => {
  test('has every member that we use', async () => {
    const client = await open(server, { inboxPrefix: '_MINE' });
    const { servers, transport, ...protocol } = protocolOf(client);
    expect(client.options.inboxPrefix).toBe('_MINE');
    expect([protocol.connected, protocol.options.reconnect]).toEqual([true, true]);
    expect([transport.socket instanceof Socket, transport.isClosed]).toEqual([true, false]);
    expect(servers.tlsName).toBeTypeOf('string');

    const address = `127.0.0.1:${server.port}`;
    const addresses = () => servers.getServers().map(({ src }) => src);
    expect(servers.getCurrentServer()).toBe(servers.getServers()[0]);
    servers.addServer(`localhost:${server.port}`);
    servers.selectServer();
    expect(addresses()).toEqual([`localhost:${server.port}`, expect.stringContaining(address)]);
  });

  test('flushPending writes to the socket at once', async () => {
    const protocol = protocolOf(await open(server));
    const before = protocol.transport.socket.bytesWritten;
    protocol.publish('a', new Uint8Array(100));
    expect(protocol.transport.socket.bytesWritten).toBe(before);
    protocol.flushPending();
    expect(protocol.transport.socket.bytesWritten).toBeGreaterThan(before + 100);
  });

  test('stopStatuses ends a waiting iterator', async () => {
    const statuses = (await open(server)).status();
    const next = statuses[Symbol.asyncIterator]().next();
    stopStatuses(statuses);
    expect((await next).done).toBe(true);
  });

  test('lastError has the words of the server', async () => {
    const client = await open(await ownServer({ config: 'max_subscriptions: 1' }), { reconnect: false });
    for (const subject of ['a', 'b']) client.subscribe(subject, { callback() {} });
    await expect.poll(() => protocolOf(client).lastError?.message).toMatch(/maximum subscriptions/i);
  });

  test('a dial under way shows as down, and has a connectError to end it', async () => {
    const own = await ownServer();
    const client = await open(own, FAST_RECONNECT);
    const protocol = protocolOf(client);
    expect(isDown(client)).toBe(false);
    own.freeze();
    protocol.transport.socket.destroy();
    await expect.poll(() => protocol.connectError, { timeout: 20_000 }).toBeTypeOf('function');
    expect([protocol.connected, isDown(client)]).toEqual([false, true]);
    own.thaw();
    await expect.poll(() => isDown(client), { timeout: 20_000 }).toBe(false);
  });
});
