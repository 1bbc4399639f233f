// Conditional requests for a file (RFC 9110, section 13), judged by its handler's `ETag` and `Last-Modified`.
import { StatusError } from '../../errors.js';
import type { WebRequest } from '../visit/visit.js';

/** Throws a 412 if the client has asked for another version, whose parts it would join to this one's. */
export function checkVersion(request: WebRequest, file: Headers): void {
  const match = request.header('if-match');
  const hasChanged =
    match === undefined
      ? modifiedAt(file) > timeOf(request.header('if-unmodified-since'))
      : !lists(match, (tag) => isStrongTagOf(file, tag));
  if (hasChanged || isPartOfAnother(request, file))
    throw new StatusError(412, 'the file has changed: download it again from its start');
}

/** Whether the client already has this version. */
export function isCached(request: WebRequest, file: Headers): boolean {
  const known = request.header('if-none-match');
  if (known === undefined) return modifiedAt(file) <= timeOf(request.header('if-modified-since'));
  const own = file.get('etag')?.replace(/^W\//, '');
  return lists(known, (tag) => tag.replace(/^W\//, '') === own);
}

/** A handler that honours `Range` may have overlooked `If-Range`. */
function isPartOfAnother(request: WebRequest, file: Headers): boolean {
  const version = request.header('if-range');
  if (version === undefined || !request.header('range') || !file.has('content-range')) return false;
  return !isStrongTagOf(file, version) && version !== file.get('last-modified');
}

function isStrongTagOf(file: Headers, tag: string): boolean {
  return tag === file.get('etag') && !tag.startsWith('W/');
}

/** A tag may contain a comma, and some handlers leave out its quotes. */
function lists(header: string, isOwn: (tag: string) => boolean): boolean {
  return header === '*' || (header.match(/(?:W\/)?"[^"]*"|[^\s,]+/g) ?? []).some(isOwn);
}

function modifiedAt(file: Headers): number {
  return timeOf(file.get('last-modified'));
}

/** `NaN` for no date, so that every comparison with it is false. */
function timeOf(text: string | null | undefined): number {
  return Date.parse(text ?? '');
}
