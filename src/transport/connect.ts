import { unescape } from 'node:querystring';
import type { ConnectionOptions as ClientOptions } from 'nats';
import { BusError, invalid, messageOf, show } from '../errors.js';
import { NodeClient } from './node-client.js';
import { OwnConnection } from './own-connection.js';

/** Options of the `nats` client, such as `user`, `token`, `authenticator`, `tls` and `inboxPrefix`. */
export type ConnectionOptions = {
  [Name in keyof Omit<ClientOptions, 'servers' | 'port'>]?: ClientOptions[Name] | undefined;
};

export type { OwnConnection };

const DEFAULT_SERVER = 'nats://127.0.0.1:4222';

const DEFAULTS: ConnectionOptions = {
  maxReconnectAttempts: -1,
  reconnectTimeWait: 1000,
  reconnectJitterTLS: 100,
};

export async function connectToServers(
  servers: string | readonly string[] = DEFAULT_SERVER,
  options: ConnectionOptions = {},
): Promise<OwnConnection> {
  const urls = parseServers(servers);
  const hosts = urls.map((url) => url.host);
  const inUrls = optionsInUrls(urls);
  if (inUrls.tls && options.tls !== undefined && !options.tls)
    throw invalid('a tls:// server needs TLS to be on');
  const given = Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined));
  const dial = { ...DEFAULTS, ...inUrls, ...given, servers: hosts };
  try {
    return new OwnConnection(await NodeClient.dial(dial), dial);
  } catch (cause) {
    const code = /authoriz|authentic/i.test(messageOf(cause)) ? 'PERMISSION' : 'CLOSED';
    throw new BusError(code, `cannot connect to NATS at ${hosts.join(', ')}: ${messageOf(cause)}`, { cause });
  }
}

function parseServers(servers: unknown): URL[] {
  const list: unknown = typeof servers === 'string' ? servers.split(/[;,]/) : servers;
  if (!Array.isArray(list)) throw invalid(`servers must be a string or an array, not ${show(servers)}`);
  const entries = list.map((entry) => String(entry).trim()).filter((entry) => entry !== '');
  if (entries.length === 0) throw invalid('servers names no server');
  return entries.map((entry) => {
    const text = entry.includes('://') ? entry : `nats://${entry}`;
    const url = URL.canParse(text) ? new URL(text) : undefined;
    if (url?.hostname && (url.protocol === 'nats:' || url.protocol === 'tls:')) return url;
    throw invalid(`${show(entry.replace(/[^/]*@/, ''))} is not a server address such as nats://host:4222`);
  });
}

/** The client ignores both the scheme of a URL and the credentials in it. */
function optionsInUrls(urls: URL[]): ConnectionOptions {
  const options: ConnectionOptions = urls.some((url) => url.protocol === 'tls:') ? { tls: {} } : {};
  const login = urls.find((url) => url.username !== '');
  if (!login) return options;
  const user = unescape(login.username);
  return login.password ? { ...options, user, pass: unescape(login.password) } : { ...options, token: user };
}
