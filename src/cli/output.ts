import { once } from 'node:events';
import { ignore, READY } from '../async/promises.js';
import { printable } from '../codec/explain.js';
import { messageOf } from '../errors.js';
import { Interruption } from './exit.js';

/** Standard output for results and standard error for remarks. Only `write` lets control characters through. */
export class Output {
  readonly isTerminal = process.stdout.isTTY === true;
  readonly #stop: AbortController;

  /** @param stop Is aborted when standard output fails. */
  constructor(stop: AbortController) {
    this.#stop = stop;
    process.stdout.on('error', (error: NodeJS.ErrnoException) => this.#failed(error));
    process.stderr.on('error', ignore);
  }

  /** Resolves when there is room for more, so that a slow reader slows the source. Never rejects. */
  write(data: Uint8Array | string): Promise<void> {
    const { stdout } = process;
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

  /** A line on standard error, for a text or for anything thrown. */
  warn(problem: unknown): void {
    process.stdout.uncork();
    process.stderr.write(`ibus: ${printable(messageOf(problem))}\n`);
  }

  /** Resolves once all that was written has left the process, or cannot. */
  async flush(): Promise<void> {
    const flushed = (stream: NodeJS.WriteStream): Promise<NodeJS.ErrnoException | null | undefined> =>
      new Promise((resolve) => stream.write('', resolve));
    const [error] = await Promise.all([flushed(process.stdout), flushed(process.stderr)]);
    if (error) this.#failed(error);
  }

  #failed(error: NodeJS.ErrnoException): void {
    const closed = error.code === 'EPIPE' || error.code === 'ECONNRESET';
    this.#stop.abort(
      closed ? new Interruption('SIGPIPE') : new Error(`cannot write to standard output: ${error.message}`),
    );
  }
}
