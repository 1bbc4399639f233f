import { randomInt } from 'node:crypto';

/** Well below the server's limit on a protocol line, past which it drops the connection. */
const MAX_SUBJECT_LENGTH = 512;

const LITERAL_SUBJECT = /^[^\s\p{Cc}.*>]+(?:\.[^\s\p{Cc}.*>]+)*$/u;

/** Whether a text names exactly one subject. `nats` 2 would publish anything, even a line break. */
export function isLiteralSubject(subject: unknown): subject is string {
  return typeof subject === 'string' && subject.length <= MAX_SUBJECT_LENGTH && LITERAL_SUBJECT.test(subject);
}

/**
 * Whether we may publish to a subject that a peer supplied. Subjects of the server's own APIs and
 * of our control messages are refused, lest the peer reach them with our permissions.
 */
export function isSafeReplySubject(subject: unknown): subject is string {
  return isLiteralSubject(subject) && !subject.startsWith('$') && !subject.startsWith('_IBUS.');
}

/** Whether a text can be subscribed to: `*` may stand for any token, and `>` for the last ones. */
export function isSubjectPattern(pattern: unknown): pattern is string {
  return typeof pattern === 'string' && isLiteralSubject(pattern.replace(/(?<=^|\.)(\*(?=\.|$)|>$)/g, '_'));
}

const TOKEN_CHARACTERS = '0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz';

/** An unguessable subject token of 12 letters and digits. Frames rely on that length for an instance's id. */
export function uniqueToken(): string {
  return Array.from({ length: 12 }, () => TOKEN_CHARACTERS[randomInt(TOKEN_CHARACTERS.length)]).join('');
}

export function subjectMatches(pattern: string, subject: string): boolean {
  const wanted = pattern.split('.');
  const tokens = subject.split('.');
  for (const [index, token] of wanted.entries()) {
    if (index >= tokens.length) return false;
    if (token === '>') return true;
    if (token !== '*' && token !== tokens[index]) return false;
  }
  return wanted.length === tokens.length;
}
