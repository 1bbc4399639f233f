import { Buffer } from 'node:buffer';
import { createReadStream, fstatSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { BusError, invalid, messageOf } from '../errors.js';
import type { Invocation } from './command.js';

type Stdin = Invocation['stdin'];

/** No NATS server takes a larger message, and no key is near it. */
const MAX_TEXT_BYTES = 64 << 20;

/**
 * The bytes of a file, or of standard input for `-`, as they are read.
 *
 * @param what Names the flag in the error.
 */
export async function* readChunks(path: string, what: string, stdin: Stdin): AsyncGenerator<Buffer, void> {
  try {
    yield* (path === '-' ? stdin() : createReadStream(path)) as AsyncIterable<Buffer>;
  } catch (error) {
    const reason = /^E[A-Z]+: ([^,]+)/.exec(messageOf(error))?.[1] ?? messageOf(error);
    throw invalid(`cannot read ${sourceName(path, what)}: ${reason}`, error);
  }
}

/** The size of a regular file, also if it is standard input. */
export async function sizeOfInput(path: string, stdin: Stdin): Promise<number | undefined> {
  try {
    const stats = path === '-' ? fstatSync(stdin().fd ?? -1) : await stat(path);
    return stats.isFile() ? stats.size : undefined;
  } catch {
    return undefined;
  }
}

async function readBytes(path: string, what: string, stdin: Stdin): Promise<Uint8Array> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of readChunks(path, what, stdin)) {
    if ((size += chunk.length) > MAX_TEXT_BYTES)
      throw new BusError('TOO_LARGE', `${sourceName(path, what)} is too large: it exceeds 64 MiB`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** All of a text in ASCII or UTF-8, as any editor or shell saves it: also in UTF-16, or with CRLF. */
export async function readText(path: string, what: string, stdin: Stdin): Promise<string> {
  const bytes = await readBytes(path, what, stdin);
  return new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, '\n');
}

function sourceName(path: string, what: string): string {
  return path === '-' ? 'standard input' : `${what} ${path}`;
}

function encodingOf([first, second]: Uint8Array): string {
  if (first === 0xff || (first !== 0 && second === 0)) return 'utf-16le';
  return first === 0xfe || first === 0 ? 'utf-16be' : 'utf-8';
}
