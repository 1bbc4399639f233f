// Protobuf's `create` takes any object and keeps the members it knows, so a mistake would arrive as empty fields.
import { isMessage, type DescMessage } from '@bufbuild/protobuf';
import { isObservable } from 'rxjs';
import { invalid, isRecord, show } from '../errors.js';

export function isSequence(value: unknown): boolean {
  return (
    isObservable(value) || (isRecord(value) && (Symbol.asyncIterator in value || Symbol.iterator in value))
  );
}

/** Throws `INVALID_ARGUMENT` for a value whose content would not get into a message of `schema`. */
export function checkInit(schema: DescMessage, value: unknown): void {
  if (!isRecord(value)) throw invalid(`expected a ${schema.typeName}, not ${show(value)}`);
  const found = misfit(value, schema.typeName);
  if (found !== undefined) throw invalid(`expected a ${schema.typeName}, not ${found}`);
  const key = lostKey(schema, value);
  if (key === undefined) return;
  const known = schema.members.map(({ localName }) => localName).join(', ');
  throw invalid(`unknown key ${show(key)} in a ${schema.typeName}; known: ${known}`);
}

function misfit(value: Record<string, unknown>, typeName: string): string | undefined {
  if (isMessage(value)) return value.$typeName === typeName ? undefined : value.$typeName;
  if (typeof value.then === 'function') return 'a promise';
  if (isSequence(value)) return 'an iterable or an observable';
  const tag = Object.prototype.toString.call(value).slice('[object '.length, -1);
  return /^(Date|Error|RegExp|Blob|(Shared)?ArrayBuffer|DataView)$/.test(tag) ? `this ${tag}` : undefined;
}

/**
 * A key that was meant for the message and would be dropped: another spelling of a field that is
 * not set, or any key if no field is. Others are spare, as the further columns of a row are.
 */
function lostKey({ members, fields }: DescMessage, value: Record<string, unknown>): string | undefined {
  const unknown = Object.keys(value).filter(
    (key) =>
      key[0] !== '$' && value[key] !== undefined && !members.some(({ localName }) => localName === key),
  );
  if (unknown.length === 0 || members.length === 0) return undefined;
  if (!isMessage(value) && !members.some(({ localName }) => localName in value)) return unknown[0];
  const unset = fields.filter((field) => !((field.oneof ?? field).localName in value));
  return unknown.find((key) => unset.some(({ name }) => loosely(name) === loosely(key)));
}

function loosely(name: string): string {
  return name.replaceAll('_', '').toLowerCase();
}
