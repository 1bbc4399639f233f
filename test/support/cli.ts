import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, vi } from 'vitest';
import { Interruption } from '../../src/cli/exit.js';
import { run } from '../../src/cli/run.js';

// One test may start the command several times, which takes seconds each on a busy machine.
vi.setConfig({ testTimeout: 120_000 });

/** The built command, so `npm run build` comes first. */
export const IBUS = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

/** The developer's own NATS settings stay out, and a forgotten server fails before anything is dialled. */
export function cleanEnv(env = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !/^(NATS_|DEBUG$)/.test(name));
  return { ...Object.fromEntries(inherited), NATS_URL: 'unset://pass-a-server', ...env };
}

/** Starts a process that is killed after the current test, if it is still running. */
export function startProcess(file, args, { env, input, cwd }: { env?; input?; cwd? } = {}) {
  const child = spawn(file, args, { env: cleanEnv(env), cwd });
  onTestFinished(() => void child.kill('SIGKILL'));
  child.stdin.on('error', () => {});
  if (input !== undefined) child.stdin.end(input);
  const ended = once(child, 'close').then(([code]) => code);
  return { child, ...watchOutput(child, ended) };
}

function watchOutput(streams, ended) {
  const chunks = { stdout: [], stderr: [] };
  for (const name in chunks) streams[name].on('data', (chunk) => chunks[name].push(chunk));
  const text = (name) => Buffer.concat(chunks[name]).toString();
  const exited = ended.then((code) => ({
    code,
    bytes: Buffer.concat(chunks.stdout),
    stdout: text('stdout'),
    stderr: text('stderr'),
  }));

  /** Resolves to the match once the process has printed it, and rejects if it exits without. */
  async function printed(pattern, name = 'stdout') {
    for (let over = false; ;) {
      const match = pattern.exec(text(name));
      if (match) return match;
      if (over) throw new Error(`it exited without printing ${pattern}:\n${text('stdout')}${text('stderr')}`);
      over = await Promise.race([once(streams[name], 'data').then(() => false), exited.then(() => true)]);
    }
  }
  return { exited, printed };
}

/** Starts `ibus` as a real process. Standard input stays open unless `input` is given. */
export function startIbus(args, options?) {
  return startProcess(process.execPath, [IBUS, ...args], options);
}

/**
 * Starts `ibus` within this process, which costs far less, for tests that need no real signal,
 * pipe or terminal. `stop` stands for SIGTERM. `input` is bytes, text or a stream.
 */
export function callIbus(args, { env, input = '', terminal }: { env?; input?; terminal? } = {}) {
  const stdin = input instanceof Readable ? input : Readable.from([Buffer.from(input)]);
  const host = {
    stdin,
    stdout: Object.assign(new PassThrough(), { isTTY: terminal }),
    stderr: new PassThrough(),
    env: cleanEnv(env),
  };
  const controller = new AbortController();
  const stop = () => controller.abort(new Interruption('SIGTERM'));
  const ended = run(args, host, controller).then(async (code) => {
    await Promise.all([finished(host.stdout.end()), finished(host.stderr.end())]);
    return code;
  });
  onTestFinished(async () => void (stop(), await ended));
  return { stop, ...watchOutput(host, ended) };
}

/** Runs `ibus` to its end, and gives `code`, `stdout` (also as `bytes`) and `stderr`. */
export function runIbus(args, options?) {
  return callIbus(args, options).exited;
}

/** The `script` of util-linux gives a command a real terminal. */
export const HAS_TERMINAL = process.platform === 'linux' && existsSync('/usr/bin/script');

/** Like `startIbus`, on a terminal. Both of its streams come as `stdout`, with CRLF. */
export function startIbusOnTerminal(args, { env = {} } = {}) {
  const words = [process.execPath, IBUS, ...args].map((word) => `'${word.replaceAll("'", `'\\''`)}'`);
  const script = ['--quiet', '--return', '--command', `exec ${words.join(' ')}`, '/dev/null'];
  return startProcess('/usr/bin/script', script, { env: { SHELL: '/bin/sh', ...env } });
}

/** The path of a file that is removed after the current test. */
export function tempFile(content) {
  const folder = mkdtempSync(join(tmpdir(), 'ibus-cli-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'file'), content);
  return join(folder, 'file');
}

/** What a failed command gives: its exit code, and one line on standard error. */
export function failure(code, pattern) {
  return { code, stderr: expect.stringMatching(new RegExp(`^ibus: .*(?:${pattern.source}).*\\n$`)) };
}

/** Text that would clear the screen, set the title, overwrite its line and reverse the rest. */
export const HOSTILE = '\x1b[2J\x1b]0;owned\x07\x9b2J\r\b\u202eevil';
export const UNSAFE = /[^\P{Cc}\n\t]|\p{Bidi_Control}/u;

export function jsonLines(text) {
  return text
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
}
