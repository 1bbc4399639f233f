import { isUtf8 } from 'node:buffer';
import { asBuffer, textOf } from '../codec/bytes.js';
import { isJson, onOneLine } from '../codec/json-text.js';

/**
 * `fields` as JSON, with `data` as one more member: `value` if it is JSON, `text` if it is other
 * UTF-8, else `base64`. JSON is spliced in rather than rewritten, so that long numbers keep their digits.
 */
export function jsonWithData(fields: object, data: Uint8Array): string {
  return `${JSON.stringify(fields).slice(0, -1)},${dataMember(data)}}`;
}

function dataMember(data: Uint8Array): string {
  if (!isUtf8(data)) return `"base64":"${asBuffer(data).toString('base64')}"`;
  const text = textOf(data);
  return isJson(text) ? `"value":${onOneLine(text)}` : `"text":${JSON.stringify(text)}`;
}
