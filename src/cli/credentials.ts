import { createPrivateKey, X509Certificate } from 'node:crypto';
import { invalid } from '../errors.js';
import type { ConnectionOptions } from '../transport/connect.js';
import { seedLogin } from '../transport/seed-login.js';
import type { Invocation } from './command.js';
import { readText } from './input.js';

/** Named as in the `nats` command, as are their environment variables. */
export const CREDENTIAL_FLAGS = {
  user: { type: 'string', value: 'name', env: 'NATS_USER', help: 'user name' },
  password: { type: 'string', value: 'text', env: 'NATS_PASSWORD', help: 'password of that user' },
  token: { type: 'string', value: 'text', env: 'NATS_TOKEN', help: 'authentication token' },
  creds: { type: 'string', value: 'file', env: 'NATS_CREDS', help: 'user JWT and seed' },
  nkey: { type: 'string', value: 'file', env: 'NATS_NKEY', help: 'user NKey seed' },
  tlsca: { type: 'string', value: 'file', env: 'NATS_CA', help: 'authorities to trust, in PEM' },
  tlscert: { type: 'string', value: 'file', env: 'NATS_CERT', help: 'client certificate, in PEM' },
  tlskey: { type: 'string', value: 'file', env: 'NATS_KEY', help: 'its private key, in PEM' },
  tlsfirst: { type: 'boolean', help: 'start TLS before the server greets' },
} as const;

type Given = Pick<Invocation<typeof CREDENTIAL_FLAGS>, 'flags' | 'stdin'>;

/** Reads and checks the files first: the client would report a bad one as a failure to connect. */
export async function credentialOptions(given: Given): Promise<ConnectionOptions> {
  const tls = await tlsOptions(given);
  return { ...(await loginOptions(given)), ...(tls && { tls }) };
}

async function loginOptions({ flags, stdin }: Given): Promise<ConnectionOptions> {
  const { user, password, token, creds, nkey } = flags;
  const ways = (['user', 'token', 'creds', 'nkey'] as const).filter((name) => flags[name] !== undefined);
  if (ways.length > 1) {
    const named = ways.map((name) => `--${name} ($${CREDENTIAL_FLAGS[name].env})`);
    throw invalid(`log in one way only, not with ${named.join(' and ')}`);
  }
  if (password !== undefined && user === undefined) throw invalid('--password needs --user');
  if (user !== undefined) return { user, pass: password };
  if (token !== undefined) return { token };

  const path = creds ?? nkey;
  if (path === undefined) return {};
  const flag = creds === undefined ? '--nkey' : '--creds';
  const text = await readText(path, flag, stdin);
  const seed = findSeed(text, `${flag} ${path}`);
  const jwt = creds === undefined ? undefined : /\beyJ[\w-]+\.[\w-]+\.[\w-]+/.exec(text)?.[0];
  if (creds !== undefined && !jwt)
    throw invalid(`--creds ${path} holds no user JWT; a lone seed is for --nkey`);
  const login = seedLogin(seed, jwt);
  if (login) return login;
  throw invalid(`the seed in ${flag} ${path} is damaged: its checksum is wrong`);
}

function findSeed(text: string, source: string): string {
  const seed = /(?<![\w-])SU[A-Z2-7]{56}(?![\w-])/.exec(text)?.[0];
  if (seed) return seed;
  throw invalid(`${source} holds no user seed, which is 58 characters starting with SU`);
}

async function tlsOptions(given: Given): Promise<ConnectionOptions['tls']> {
  const { tlsca, tlscert, tlskey, tlsfirst } = given.flags;
  if ((tlscert === undefined) !== (tlskey === undefined)) throw invalid('--tlscert and --tlskey go together');
  const tls: NonNullable<ConnectionOptions['tls']> = tlsfirst ? { handshakeFirst: true } : {};
  const certificate = (pem: string): X509Certificate => new X509Certificate(pem);
  if (tlsca !== undefined) [tls.ca] = await readPem(given, 'tlsca', 'certificate', certificate);
  if (tlscert !== undefined && tlskey !== undefined) {
    const [cert, leaf] = await readPem(given, 'tlscert', 'certificate', certificate);
    const [key, privateKey] = await readPem(given, 'tlskey', 'unencrypted private key', createPrivateKey);
    if (!leaf.checkPrivateKey(privateKey)) throw invalid(`${tlskey} is not the key of ${tlscert}`);
    Object.assign(tls, { cert, key });
  }
  return Object.keys(tls).length > 0 ? tls : undefined;
}

/** OpenSSL takes neither indented nor empty lines. */
async function readPem<T>(
  { flags, stdin }: Given,
  name: 'tlsca' | 'tlscert' | 'tlskey',
  content: string,
  parse: (pem: string) => T,
): Promise<[string, T]> {
  const [flag, path = ''] = [`--${name}`, flags[name]];
  const lines = (await readText(path, flag, stdin)).split('\n').map((line) => line.trim());
  const pem = `${lines.filter((line) => line !== '').join('\n')}\n`;
  try {
    return [pem, parse(pem)];
  } catch (error) {
    throw invalid(`${flag} ${path} holds no ${content} in PEM form`, error);
  }
}
