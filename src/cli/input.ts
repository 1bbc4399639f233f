import { Buffer } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { BusError, invalid, messageOf } from '../errors.js';

/** No NATS server takes a larger message. */
const MAX_INPUT_BYTES = 64 << 20;

/**
 * The bytes of a file, or of standard input for `-`.
 *
 * @param what Names the flag in the error.
 */
export async function readBytes(path: string, what: string): Promise<Uint8Array> {
  const source = path === '-' ? 'standard input' : `${what} ${path}`;
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of (path === '-'
      ? process.stdin
      : createReadStream(path)) as AsyncIterable<Buffer>) {
      if ((size += chunk.length) > MAX_INPUT_BYTES) break;
      chunks.push(chunk);
    }
  } catch (error) {
    const reason = /^E[A-Z]+: ([^,]+)/.exec(messageOf(error))?.[1] ?? messageOf(error);
    throw invalid(`cannot read ${source}: ${reason}`, error);
  }
  if (size > MAX_INPUT_BYTES) throw new BusError('TOO_LARGE', `${source} is too large: it exceeds 64 MiB`);
  return Buffer.concat(chunks);
}

/** Like `readBytes`, for ASCII or UTF-8 text as any editor or shell saves it: also in UTF-16, or with CRLF. */
export async function readText(path: string, what: string): Promise<string> {
  const bytes = await readBytes(path, what);
  return new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, '\n');
}

function encodingOf([first, second]: Uint8Array): string {
  if (first === 0xff || (first !== 0 && second === 0)) return 'utf-16le';
  return first === 0xfe || first === 0 ? 'utf-16be' : 'utf-8';
}
