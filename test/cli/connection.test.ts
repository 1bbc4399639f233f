import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { fileURLToPath } from 'node:url';
import { credsAuthenticator, nkeyAuthenticator, nkeys } from 'nats';
import { expect, onTestFinished, test } from 'vitest';
import { failure, runIbus, startIbus, tempFile } from '../support/cli.js';
import { openClient, openPair, ownServer } from '../support/harness.js';
import { createOperator, seedOf } from '../support/operator.js';

const [cert, key] = ['cert', 'key'].map((name) =>
  fileURLToPath(new URL(`../fixtures/tls/${name}.pem`, import.meta.url)),
);
const OK = { code: 0, stdout: '"ok"', stderr: '' };

/** Serves queue `q` on a server of that configuration, and gives the function that calls it. */
async function secured(config, connectionOptions) {
  const server = await ownServer({ config });
  await openPair(server, (_ctx, sender) => sender.sendJson('ok'), { connectionOptions });
  return (args, env = {}) => runIbus(['request', 'q', ...args], { env: { NATS_URL: server.url, ...env } });
}

/** As Windows PowerShell saves what was pasted from an indented mail. */
const mangled = (text) => tempFile(Buffer.from(`\ufeff${text.replaceAll('\n', ' \r\n  ')}`, 'utf16le'));

test('a user and password come from flags, which beat the environment', async () => {
  const request = await secured('authorization { user: me, password: right }', { user: 'me', pass: 'right' });
  const env = { NATS_USER: 'me', NATS_PASSWORD: 'right' };
  expect(await request([], env)).toMatchObject(OK);
  const denied = await request(['--password', 'hunter2'], env);
  expect(denied).toMatchObject(failure(4, /Authorization Violation/));
  expect(denied.stderr).not.toContain('hunter2');
  expect(await request(['--token', 'x'], env)).toMatchObject(
    failure(2, /--user \(\$NATS_USER\) and --token/),
  );
});

test('a token', async () => {
  const request = await secured('authorization { token: right }', { token: 'right' });
  expect(await request(['--token', 'right'])).toMatchObject(OK);
});

test('an NKey seed', async () => {
  const user = nkeys.createUser();
  const seed = seedOf(user);
  const request = await secured(`authorization { users: [{ nkey: ${user.getPublicKey()} }] }`, {
    authenticator: nkeyAuthenticator(user.getSeed()),
  });
  expect(await request(['--nkey', tempFile(`${seed}\n`)])).toMatchObject(OK);
  const damaged = seed.slice(0, 9) + (seed[9] === 'A' ? 'B' : 'A') + seed.slice(10);
  expect(await request(['--nkey', tempFile(damaged)])).toMatchObject(failure(2, /checksum/));
  expect(await request(['--nkey', tempFile(user.getPublicKey())])).toMatchObject(failure(2, /no user seed/));
  expect(await request(['--creds', tempFile(seed)])).toMatchObject(failure(2, /no user JWT/));
});

test('a creds file, however it was saved', async () => {
  const { config, creds } = createOperator();
  const request = await secured(config, { authenticator: credsAuthenticator(Buffer.from(creds)) });
  expect(await request(['--creds', tempFile(creds)])).toMatchObject(OK);
  expect(await request([], { NATS_CREDS: mangled(creds) })).toMatchObject(OK);
  expect(await request(['--creds', tempFile(createOperator().creds)])).toMatchObject(
    failure(4, /Authorization/),
  );
});

test('TLS with a client certificate', async () => {
  const config = `tls { cert_file: "${cert}", key_file: "${key}", ca_file: "${cert}", verify: true }`;
  const request = await secured(config, { tls: { caFile: cert, certFile: cert, keyFile: key } });
  const flags = (ca, own, ownKey) => ['--tlsca', ca, '--tlscert', own, '--tlskey', ownKey];
  expect(await request(flags(cert, cert, key))).toMatchObject(OK);
  expect(
    await request(flags(...[cert, cert, key].map((path) => mangled(readFileSync(path, 'utf8'))))),
  ).toMatchObject(OK);

  const otherKey = generateKeyPairSync('ed25519').privateKey.export({ format: 'pem', type: 'pkcs8' });
  expect(await request([])).toMatchObject(failure(3, /self.signed certificate/));
  expect(await request(['--tlsca', cert])).toMatchObject(
    failure(3, /cannot connect.*(--tlscert|certificate)/),
  );
  expect(await request(['--tlsca', key])).toMatchObject(failure(2, /--tlsca .* holds no certificate/));
  expect(await request(['--tlscert', cert])).toMatchObject(failure(2, /go together/));
  expect(await request(flags(cert, cert, tempFile(otherKey)))).toMatchObject(failure(2, /is not the key of/));
});

test('a user with an inbox prefix of its own, and no right to discovery', async () => {
  const permissions = 'permissions: { publish: [q1, "_IBUS.q.*"], subscribe: ["_ME.>"] }';
  const users = `{ user: host, password: p }, { user: me, password: p, ${permissions} }`;
  const request = await secured(`authorization { users: [${users}] }`, { user: 'host', pass: 'p' });
  const env = { NATS_USER: 'me', NATS_PASSWORD: 'p' };
  const prefix = ['--inbox-prefix', '_ME'];
  expect(await request([...prefix, '-p', '1'], env)).toMatchObject(OK);
  expect(await request([...prefix, '-w', '1'], env)).toMatchObject(
    failure(2, /publish to \$SRV.PING; pass --partitions/),
  );
  expect(await request([...prefix, '-p', '2'], env)).toMatchObject(failure(4, /publish to q2/));
  expect(await request(['-p', '1'], env)).toMatchObject(failure(4, /subscribe to _INBOX/));
});

test('--partition publishes nothing else for a user, even if nobody serves it', async () => {
  const server = await ownServer({ config: 'authorization { user: me, password: p }' });
  const nc = await openClient(server, { user: 'me', pass: 'p' });
  const asked = nc.subscribe('$SRV.>', { callback: () => {} });
  await nc.flush();
  const result = await runIbus(['request', 'q', '-p', '1', '-s', server.url.replace('//', '//me:p@')]);
  await nc.flush();
  expect([result.code, asked.getReceived()]).toEqual([5, 0]);
});

test('--tlsfirst reaches a server with handshake_first', async ({ skip }) => {
  skip(/^2\.\d\./.test((await ownServer()).version), 'handshake_first came with nats-server 2.10');
  const config = `tls { cert_file: "${cert}", key_file: "${key}", handshake_first: true }`;
  const request = await secured(config, { tls: { caFile: cert, handshakeFirst: true } });
  expect(await request(['--tlsfirst', '--tlsca', cert])).toMatchObject(OK);
  expect(await request(['--tlsfirst'])).toMatchObject(failure(3, /self.signed certificate/));
});

test('--tlsfirst fails on a server that greets first', async () => {
  const request = await secured(`tls { cert_file: "${cert}", key_file: "${key}" }`, {
    tls: { caFile: cert },
  });
  expect(await request(['--tlsfirst', '--tlsca', cert])).toMatchObject(failure(3, /cannot connect/));
});

/** A listener that takes connections and does `greet` with each. */
async function listener(greet) {
  const server = createServer((socket) => greet(socket.on('error', () => {})));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return { server, address: `127.0.0.1:${server.address().port}` };
}

test('a server that hangs up is exit code 3, without the password of its URL', async () => {
  const { address } = await listener((socket) => socket.end());
  const result = await runIbus(['services', '-s', `nats://me:hunter2@${address}`]);
  expect(result).toMatchObject(failure(3, new RegExp(`cannot connect to NATS at ${address}`)));
  expect(result.stderr).not.toContain('hunter2');
});

test('--tlsfirst speaks before the server does, and SIGINT ends a dial that hangs', async () => {
  const { server, address } = await listener(() => {});
  const { child, exited } = startIbus(['stats', '-s', address, '--tlsfirst']);
  const [socket] = await once(server, 'connection');
  const [hello] = await once(socket, 'data');
  expect(hello[0]).toBe(0x16);
  child.kill('SIGINT');
  expect(await exited).toMatchObject({ code: 130, stderr: '' });
});
