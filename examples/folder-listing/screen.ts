import { posix } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { FileRow } from './files-service.js';

const BAR_WIDTH = 20;
const { stdout } = process;
stdout.on('error', () => process.exit());

export const count = (n: number, noun: string): string =>
  `${n.toLocaleString('en')} ${noun}${n === 1 ? '' : 's'}`;

/** Keeps the end of a long path, so that its line does not wrap. */
export const shorten = (path: string, width: number): string =>
  path.length > width ? `…${path.slice(1 - width)}` : path;

/** File names may hold characters that would steer a terminal. */
export function print(line: string): void {
  stdout.write(`${stdout.isTTY ? '\r\x1b[K' : ''}${line.replace(/\p{Cc}/gu, '?')}\n`);
}

/** Shows a line on a terminal until the next one replaces it. */
export function flash(line: string): void {
  if (stdout.isTTY) stdout.write(`\r\x1b[K${line}`);
}

export function bar(done: number, total: number): string {
  const share = Math.min(done / total, 1);
  return `  [${'#'.repeat(share * BAR_WIDTH).padEnd(BAR_WIDTH, '.')}] ${`${Math.floor(share * 100)}%`.padStart(4)}`;
}

/** Moves the bar on a terminal, slowly enough to be followed. */
export async function showProgress(done: number, total: number): Promise<void> {
  if (!stdout.isTTY || bar(done, total) === bar(done - 1, total)) return;
  flash(`${bar(done, total)} ${count(done, 'file')}`);
  await sleep(15);
}

export function printFiles(rows: FileRow[]): void {
  let shown: string | undefined;
  for (const { path, bytes } of rows) {
    const { dir, base } = posix.parse(`./${path}`);
    if (dir !== shown) print(`  ${shorten((shown = dir), 76)}/`);
    print(`  ${(bytes?.toLocaleString('en') ?? '?').padStart(13)}  ${shorten(base, 62)}`);
  }
}
