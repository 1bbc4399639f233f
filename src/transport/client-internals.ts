// What both generations of the NATS client keep outside their types, and the faults that it lets us mend.
// Any of it may be missing: a connection can be anything that fits our interface.
import type { Socket } from 'node:net';

interface ServerPool {
  tlsName: string;
  getServers(): { src: string }[];
  getCurrentServer(): unknown;
  addServer(address: string): void;
  /** Moves the first server to the end of the line. */
  selectServer(): void;
}

interface Protocol {
  connected?: boolean;
  lastError?: Error;
  options?: object;
  servers?: ServerPool;
  transport?: { socket?: Socket; isClosed?: boolean };
  /** Writes to the socket now, not at the next microtask. Unlike `flush`, it costs the server no pong. */
  flushPending?(): void;
  /** Ends the dial under way. */
  connectError?(error: Error): void;
}

export function protocolOf(connection: object): Protocol | undefined {
  return (connection as { protocol?: Protocol }).protocol;
}

/** Between a disconnect and the next dial only `protocol` shows it. */
export function isDown(connection: { info?: object }): boolean {
  return ('info' in connection && !connection.info) || protocolOf(connection)?.connected === false;
}

/** `return()` hangs on a waiting status iterator, and with `nats` 2 it outlives its connection. */
export function stopStatuses(statuses: object): void {
  (statuses as { stop?(): void }).stop?.();
}

/** To be called with each status of a client. */
export function mendClient(connection: object, { type }: { type: string }): void {
  const protocol = protocolOf(connection);
  // The client gives up at the second refused login, however many good ones came between.
  if (type === 'reconnect' && protocol?.connected) protocol.lastError = undefined;
  // It waits out its whole timeout on a socket that closed between the greeting and the login.
  if (type === 'disconnect' && protocol?.transport?.isClosed)
    protocol.connectError?.(new Error('the connection closed during the login'));
  // It has decided to leave a silent server, but first waits for that server to take what is unsent.
  if (type === 'staleConnection' && protocol?.transport?.socket?.writableLength) leaveServer(connection);
}

/** Drops the socket of a silent server. The client would dial that one first, and wait out its timeout. */
export function leaveServer(connection: object): void {
  const { servers, transport } = protocolOf(connection) ?? {};
  if (servers?.getServers()[0] === servers?.getCurrentServer()) servers?.selectServer();
  transport?.socket?.destroy();
}
