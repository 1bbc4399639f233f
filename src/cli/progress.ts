import { ignore } from '../async/promises.js';
import type { OwnConnection } from '../transport/connect.js';
import type { Output } from './output.js';
import type { CommandRequest } from './request-input.js';

const REFRESH_MS = 200;
const UNITS = ['B', 'kB', 'MB', 'GB', 'TB'];

/** Keeps a line on the terminal while a large request is sent, or until the returned function is called. */
export function showProgress(
  out: Output,
  connection: OwnConnection,
  { body, upload }: CommandRequest,
): () => void {
  if (upload) return follow(out, () => upload.taken, upload.size);
  if (!(body instanceof Uint8Array) || body.length <= (connection.info?.max_payload ?? 0)) return ignore;
  return follow(out, () => connection.sentBytes, body.length);
}

/** @param total Unknown for a pipe. */
function follow(out: Output, sent: () => number, total: number | undefined): () => void {
  const startedAt = performance.now();
  const stop = (): void => {
    clearInterval(timer);
    out.status('');
  };
  const refresh = (): void => {
    const bytes = sent();
    if (bytes >= (total ?? Infinity)) return stop();
    const share =
      total === undefined ? '' : ` of ${formatBytes(total)} (${Math.floor((100 * bytes) / total)}%)`;
    const speed = (1000 * bytes) / Math.max(performance.now() - startedAt, 1);
    out.status(`sent ${formatBytes(bytes)}${share}, ${formatBytes(speed)}/s`);
  };
  const timer = setInterval(refresh, REFRESH_MS).unref();
  refresh();
  return stop;
}

function formatBytes(bytes: number): string {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), UNITS.length - 1);
  return `${(bytes / 1000 ** power).toFixed(power === 0 ? 0 : 1)} ${UNITS[power]}`;
}
