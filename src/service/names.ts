import { invalid, isRecord, show } from '../errors.js';
import { isLiteralSubject } from '../transport/subjects.js';

const NUMBER = '(?:0|[1-9]\\d*)';
const PRERELEASE_PART = `(?:${NUMBER}|\\d*[A-Za-z-][\\dA-Za-z-]*)`;
const dotted = (part: string): string => `${part}(?:\\.${part})*`;
const SEMVER = new RegExp(
  `^${NUMBER}\\.${NUMBER}\\.${NUMBER}(?:-${dotted(PRERELEASE_PART)})?(?:\\+${dotted('[\\dA-Za-z-]+')})?$`,
);

export function checkName(name: unknown, what: string): string {
  if (typeof name === 'string' && /^[\w-]{1,300}$/.test(name)) return name;
  throw invalid(`${what} must be made of letters, digits, - and _, not ${show(name)}`);
}

export function checkVersion(version: unknown): string {
  if (typeof version === 'string' && SEMVER.test(version)) return version;
  throw invalid(`version must be a semantic version such as 1.0.0, not ${show(version)}`);
}

/** `''` stands for no queue group. */
export function resolveQueueGroup(own: unknown, inherited: string): string {
  if (own === undefined) return inherited;
  if (own === false || own === '') return '';
  if (isLiteralSubject(own)) return own;
  throw invalid(`queueGroup must be a name without whitespace or wildcards, or false, not ${show(own)}`);
}

export function checkStrings(values: unknown, what: string): Readonly<Record<string, string>> {
  if (isPlainRecord(values) && Object.values(values).every((value) => typeof value === 'string'))
    return values as Record<string, string>;
  throw invalid(`${what} must be a plain object of strings`);
}

/** A `Map` or a byte array is an object too, but not one whose content would be sent. */
export function isPlainRecord(value: unknown): value is Record<string, unknown> {
  return isRecord(value) && !(Symbol.iterator in value);
}

export function freezeMetadata(metadata: unknown = {}): Readonly<Record<string, string>> {
  return Object.freeze({ ...checkStrings(metadata, 'metadata') });
}
