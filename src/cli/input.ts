import { readFile } from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { invalid, messageOf } from '../errors.js';

/**
 * The bytes of a file, or of standard input for `-`.
 *
 * @param what Names the flag in the error.
 */
export async function readBytes(path: string, what: string): Promise<Uint8Array> {
  try {
    return await (path === '-' ? buffer(process.stdin) : readFile(path));
  } catch (error) {
    const reason = /^E[A-Z]+: ([^,]+)/.exec(messageOf(error))?.[1] ?? messageOf(error);
    throw invalid(`cannot read ${what} ${path}: ${reason}`, error);
  }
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
