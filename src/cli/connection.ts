import type { Bus } from '../bus/bus.js';
import { createBus } from '../bus/create-bus.js';
import type { BusOptions } from '../bus/options.js';
import { BusError, invalid, show } from '../errors.js';
import { connectToServers, type OwnConnection } from '../transport/connect.js';
import type { Connection } from '../transport/connection.js';
import { isLiteralSubject } from '../transport/subjects.js';
import type { Invocation } from './command.js';
import { CREDENTIAL_FLAGS, credentialOptions } from './credentials.js';
import { unlessAborted } from './signals.js';

export const CONNECTION_FLAGS = {
  server: {
    type: 'string',
    short: 's',
    value: 'urls',
    env: 'NATS_URL',
    help: 'NATS servers, split at commas; default nats://127.0.0.1:4222',
  },
  ...CREDENTIAL_FLAGS,
  'inbox-prefix': { type: 'string', value: 'subject', help: 'where replies go, in place of _INBOX' },
} as const;

type Connecting = Invocation<typeof CONNECTION_FLAGS>;
type BusSettings = Omit<BusOptions, 'servers' | 'connectionOptions' | 'connection'>;

/** Whether the flags name a user, whose permissions may be narrow. */
export function logsIn({ server, user, token, creds, nkey, tlscert }: Connecting['flags']): boolean {
  return server?.includes('@') || (user ?? token ?? creds ?? nkey ?? tlscert) !== undefined;
}

/** Connects as the flags say, for as long as `use` runs. */
export async function withConnection<T>(
  { flags, signal, stdin }: Connecting,
  use: (connection: OwnConnection) => Promise<T>,
): Promise<T> {
  const inboxPrefix = flags['inbox-prefix'];
  if (inboxPrefix !== undefined && !isLiteralSubject(inboxPrefix))
    throw invalid(`--inbox-prefix must be a subject without wildcards, not ${show(inboxPrefix)}`);
  const connecting = credentialOptions({ flags, stdin }).then((credentials) =>
    connectToServers(flags.server, { name: 'ibus', ...(inboxPrefix && { inboxPrefix }), ...credentials }),
  );
  const connection = await unlessAborted(signal, connecting).catch((error: unknown) => {
    throw withTlsAdvice(error, flags);
  });
  try {
    return await use(connection);
  } finally {
    await connection.close();
  }
}

/** The client gives no reason when a server waits for TLS, or hangs up for want of a certificate. */
function withTlsAdvice(error: unknown, { tlsca, tlscert, tlsfirst }: Connecting['flags']): unknown {
  if (!(error instanceof BusError)) return error;
  const { code } = (error.cause ?? {}) as { code?: unknown };
  if (code !== 'TIMEOUT' && code !== 'CONNECTION_REFUSED') return error;
  const needs = [
    ...(!tlsfirst && code === 'TIMEOUT' ? ['--tlsfirst'] : []),
    ...(tlsca !== undefined && tlscert === undefined ? ['--tlscert'] : []),
  ];
  if (needs.length === 0) return error;
  const advice = `if the server is up, it may need ${needs.join(' or ')}`;
  return new BusError(error.code, `${error.message}; ${advice}`, { cause: error });
}

/** Runs `use` with a bus on `connection`. Errors without a caller, and each outage, become lines on standard error. */
export async function withBusOn<T>(
  connection: Connection,
  { out }: Connecting,
  settings: BusSettings,
  use: (bus: Bus) => Promise<T>,
): Promise<T> {
  const bus = await createBus({
    onError: (error, origin) => out.warn(error, origin),
    ...settings,
    connection,
  });
  let away = false;
  const watching = bus.status.subscribe((state) => {
    if (state === 'disconnected') out.warn('lost NATS, redialling');
    else if (state === 'connected' && away) out.warn('NATS is back');
    away = state === 'disconnected';
  });
  try {
    return await use(bus);
  } finally {
    watching.unsubscribe();
    await bus.close({ graceMs: 0 });
  }
}

/** Connects, and runs `use` with a bus. Whatever is still under way when it returns is ended at once. */
export function withBus<T>(
  invocation: Connecting,
  settings: BusSettings,
  use: (bus: Bus) => Promise<T>,
): Promise<T> {
  return withConnection(invocation, (connection) => withBusOn(connection, invocation, settings, use));
}
