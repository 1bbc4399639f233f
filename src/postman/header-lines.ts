import { canonicalName, endToEnd, isCarried, type Header } from '../http/visit/headers.js';

export function isToken(text: string): boolean {
  return /^[\w!#$%&'*+.^`|~-]+$/.test(text);
}

export function isValidHeader(header: Header): boolean {
  return isToken(header[0]) && isCarried(header);
}

/** Splits at the first colon, so that values keep theirs. Entries that HTTP cannot carry are left out. */
export function parseHeaderLines(lines: readonly string[]): Header[] {
  return lines
    .map((line): Header => {
      const colon = line.indexOf(':');
      return colon < 0 ? ['', line] : [line.slice(0, colon), trimBlanks(line.slice(colon + 1))];
    })
    .filter(isValidHeader);
}

/** Each line has a colon; one without crashes a Go peer. */
export function toHeaderLines(headers: readonly Header[]): string[] {
  return headers.map(([name, value]) => `${canonicalName(name)}: ${value}`);
}

/** The headers of a request that hold on the far side of the broker. */
export function relayedHeaders(headers: readonly Header[]): Header[] {
  return endToEnd(headers, ['host', 'content-length']);
}

/**
 * A Go caller keeps only the last of repeated headers, so all but cookies are joined.
 * It also logs an error for every `Content-Length`, which it works out itself if there is a body.
 */
export function headersForGoCaller(headers: readonly Header[], method: string): Header[] {
  const joined = new Map<unknown, Header>();
  for (const header of endToEnd(headers, method === 'HEAD' ? [] : ['content-length'])) {
    const name = canonicalName(header[0]);
    const key = name === 'Set-Cookie' ? header : name;
    const earlier = joined.get(key);
    joined.set(key, earlier ? [name, `${earlier[1]}, ${header[1]}`] : header);
  }
  return [...joined.values()];
}

/** `trim` would also take the byte A0, which ends many UTF-8 characters. */
function trimBlanks(text: string): string {
  return /[^ \t](?:.*[^ \t])?/s.exec(text)?.[0] ?? '';
}
