import { isUtf8 } from 'node:buffer';
import { asBuffer } from '../../codec/bytes.js';
import { isJson, onOneLine } from '../../codec/json-text.js';
import { EVENT_STREAM } from '../../contract/http/wire.js';
import type { Element, Section } from '../../sections/section.js';
import { failureMembers, type Failure } from '../failure.js';
import { JSON_TYPE } from '../visit/reply.js';
import type { TextFormat } from './text-writer.js';

/** What a format needs of an element. */
export type Printable = Pick<Element, 'name' | 'data' | 'text'> & { readonly section: Heading };
type Heading = Pick<Section, 'kind' | 'type' | 'path'>;

/** Writes one stream as text. It may be ended after any element, and is then a valid document. */
export interface Format extends TextFormat {
  /** Includes the head of the element's section, if it is the first there. */
  element(element: Printable): string;
  end(failure?: Failure): string;
}

export const SSE_COMMENT = ':\n\n';
/** JSON may begin with blanks. An empty line would break a reader that parses each. */
export const NDJSON_BLANK = ' ';
const BRACKETS = { array: ['[', ']'], map: ['{', '}'], object: ['', ''] } as const;

/** The single JSON object that the Go router writes. */
export class RouterJson implements Format {
  readonly contentType = JSON_TYPE;
  #section: Heading | undefined;

  element(element: Printable): string {
    const { section } = element;
    const value = section.kind === 'map' ? `${quote(element.name)}:${jsonOf(element)}` : jsonOf(element);
    const previous = this.#section;
    if (section === previous) return `,${value}`;
    this.#section = section;
    const before = previous ? `${BRACKETS[previous.kind][1]}},` : '{"sections":[';
    const path = section.path.length > 0 ? `,"path":${quote(section.path)}` : '';
    return `${before}{"type":${quote(section.type)}${path},"elements":${BRACKETS[section.kind][0]}${value}`;
  }

  end(failure?: Failure): string {
    const members = failure ? failureMembers(failure) : '';
    if (!this.#section) return `{${members}}`;
    return `${BRACKETS[this.#section.kind][1]}}]${members && ','}${members}}`;
  }
}

type Framing = (event: string, record: string) => string;

/** One JSON record for each section, element and ending. */
class Records implements Format {
  readonly contentType: string;
  readonly heartbeat: string;
  readonly beatsOnlyOnceBegun: boolean;
  readonly #frame: Framing;
  #section: Heading | undefined;

  constructor(contentType: string, frame: Framing) {
    this.contentType = contentType;
    this.heartbeat = frame === serverSentEvent ? SSE_COMMENT : NDJSON_BLANK;
    this.beatsOnlyOnceBegun = frame === line;
    this.#frame = frame;
  }

  element(element: Printable): string {
    const { section } = element;
    const name = section.kind === 'map' ? `"name":${quote(element.name)},` : '';
    const record = this.#frame('element', `{${name}"element":${onOneLine(jsonOf(element))}}`);
    if (section === this.#section) return record;
    this.#section = section;
    const { kind, type, path } = section;
    return this.#frame('section', quote({ section: { kind, type, path } })) + record;
  }

  end(failure?: Failure): string {
    if (!failure) return this.#frame('end', '{"end":true}');
    return this.#frame('error', quote({ error: { status: failure.status, message: failure.message } }));
  }
}

const line: Framing = (_event, record) => `${record}\n`;
const serverSentEvent: Framing = (event, record) => `event: ${event}\ndata: ${record}\n\n`;

export const NDJSON_TYPE = 'application/x-ndjson';
export const RECORD_TYPES = [NDJSON_TYPE, 'application/ndjson', EVENT_STREAM];

/** The one of `types` that `Accept` names with the highest weight. */
export function preferredType(accept = '', types: readonly string[]): string | undefined {
  let best: { type?: string; weight: number } = { weight: 0 };
  for (const range of accept.toLowerCase().split(',')) {
    const [type = '', ...parameters] = range.split(';').map((part) => part.trim());
    const weight = Number(parameters.find((each) => each.startsWith('q='))?.slice(2) ?? 1);
    if (weight > best.weight && types.includes(type)) best = { type, weight };
  }
  return best.type;
}

/** The format that `Accept` prefers, and else the router's JSON. */
export function negotiateFormat(accept: string | undefined): Format {
  const type = preferredType(accept, [JSON_TYPE, ...RECORD_TYPES]) ?? JSON_TYPE;
  if (type === JSON_TYPE) return new RouterJson();
  return new Records(type, type === EVENT_STREAM ? serverSentEvent : line);
}

function quote(value: unknown): string {
  return JSON.stringify(value);
}

function jsonOf(element: Printable): string {
  return ownJson(element) ?? wrapBytes(element.data);
}

/** The element's own text if that is JSON, so that numbers keep their digits. */
export function ownJson(element: Pick<Element, 'data' | 'text'>): string | undefined {
  const text = element.text();
  return isJson(text) && (!text.includes('\ufffd') || isUtf8(element.data)) ? text : undefined;
}

export function wrapBytes(bytes: Uint8Array): string {
  return `{"$base64":"${asBuffer(bytes).toString('base64')}"}`;
}
