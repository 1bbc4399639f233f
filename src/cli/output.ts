import { once } from 'node:events';
import type { Writable } from 'node:stream';
import { ignore, READY } from '../async/promises.js';
import { printable } from '../codec/explain.js';
import { BusError, messageOf, show, type ErrorOrigin } from '../errors.js';
import { Interruption } from './exit.js';

export type Screen = Writable & { readonly isTTY?: boolean };

const CLEAR_REST_OF_LINE = '\x1b[K';
const MAX_UNREAD_REMARKS = 1 << 20;

/** Standard output for results and standard error for remarks. Only `write` lets control characters through. */
export class Output {
  readonly isTerminal: boolean;
  readonly #stdout: Screen;
  readonly #stderr: Screen;
  readonly #stop: AbortController;
  #statusShown = false;
  /** Whether a status would overwrite an unfinished line of results. */
  #midLine = false;

  /** @param stop Is aborted when standard output fails. */
  constructor({ stdout, stderr }: { stdout: Screen; stderr: Screen }, stop: AbortController) {
    this.isTerminal = stdout.isTTY === true;
    this.#stdout = stdout.on('error', (error) => this.#failed(error));
    this.#stderr = stderr.on('error', ignore);
    this.#stop = stop;
  }

  /** Resolves when there is room for more, so that a slow reader slows the source. Never rejects. */
  write(data: Uint8Array | string): Promise<void> {
    const stdout = this.#stdout;
    if (this.isTerminal && data.length > 0) {
      this.status('');
      this.#midLine = data.at(-1) !== (typeof data === 'string' ? '\n' : 0x0a);
    }
    if (!stdout.writableCorked) {
      stdout.cork();
      setImmediate(() => stdout.uncork());
    }
    if (stdout.write(data)) return READY;
    return once(stdout, 'drain', { signal: this.#stop.signal }).then(ignore, ignore);
  }

  lines(lines: readonly string[]): Promise<void> {
    return this.write(lines.map((line) => `${printable(line)}\n`).join(''));
  }

  /** One line. The escapes that make it printable are those of JSON, so its value stays the same. */
  json(value: unknown): Promise<void> {
    return this.lines([JSON.stringify(value)]);
  }

  /** A line on standard error, for a text or for anything thrown. It is dropped if nobody reads those. */
  warn(problem: unknown, origin?: ErrorOrigin): void {
    if (this.#stderr.writableLength > MAX_UNREAD_REMARKS) return;
    this.status('');
    this.#stdout.uncork();
    this.#stderr.write(`ibus: ${printable(messageOf(problem) + placeOf(problem, origin))}\n`);
  }

  /** A line that the next one replaces, and that any other output removes. Only a terminal gets it. */
  status(text: string): void {
    if (!this.#stderr.isTTY || this.#midLine || (text === '' && !this.#statusShown)) return;
    this.#statusShown = text !== '';
    this.#stdout.uncork();
    this.#stderr.write(`\r${text}${CLEAR_REST_OF_LINE}`);
  }

  /** Resolves once all that was written has left the process, or cannot. */
  async flush(): Promise<void> {
    const flushed = (stream: Screen): Promise<Error | null | undefined> =>
      new Promise((resolve) => stream.write('', resolve));
    const [error] = await Promise.all([flushed(this.#stdout), flushed(this.#stderr)]);
    if (error) this.#failed(error);
  }

  #failed(error: NodeJS.ErrnoException): void {
    const closed = error.code === 'EPIPE' || error.code === 'ECONNRESET';
    this.#stop.abort(
      closed ? new Interruption('SIGPIPE') : new Error(`cannot write to standard output: ${error.message}`),
    );
  }
}

/** The call or request that a failure belongs to, as far as that is known. */
function placeOf(problem: unknown, origin: ErrorOrigin = {}): string {
  const call: Partial<BusError> = problem instanceof BusError ? problem : {};
  const { queue = origin.queue, partition = origin.partition, resource = origin.request?.resource } = call;
  const facts = [
    queue !== undefined && `queue ${queue}`,
    partition !== undefined && `partition ${partition}`,
    resource && `resource ${show(resource)}`,
    call.elapsedMs !== undefined && `after ${call.elapsedMs} ms`,
  ].filter(Boolean);
  return facts.length === 0 ? '' : ` (${facts.join(', ')})`;
}
