import { fork } from 'node:child_process';
import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { startTcpProxy } from '../../dev/tcp-proxy.js';

export const FAST_RECONNECT = { reconnectTimeWait: 20, reconnectJitter: 1 };

export async function openProxy(server) {
  const proxy = await startTcpProxy(server.port);
  onTestFinished(() => proxy.close());
  return proxy;
}

/** Publishes each message as many times as `copies(subject, data)` says: 0 loses it, 2 repeats it. */
export function tampered(connection, copies) {
  const publish = connection.publish.bind(connection);
  connection.publish = (subject, data, options) => {
    for (let left = copies(subject, data) ?? 1; left > 0; left--) publish(subject, data, options);
  };
  return connection;
}

/** Runs a program of `test/programs` in a process that is killed after the current test. */
export function startProgram(name, args = [], options = {}) {
  const child = fork(new URL(`../programs/${name}.js`, import.meta.url), args, { execArgv: [], ...options });
  onTestFinished(() => void child.kill('SIGKILL'));
  return Object.assign(child, { message: async () => (await once(child, 'message'))[0] });
}
