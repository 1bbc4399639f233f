import { onOneLine } from '../../codec/json-text.js';
import type { Cursor } from '../../contract/cursor-types.js';
import type { RelayedItem } from '../../contract/raw-value.js';
import { EVENT, EVENT_STREAM, MARK, writeCursor } from '../../contract/http/wire.js';
import type { StreamMethod } from '../../contract/method.js';
import { invalidOutput } from '../../contract/rpc-error.js';
import { isBytes, validatorOf } from '../../contract/schema.js';
import type { Header } from '../visit/headers.js';
import { NDJSON_BLANK, ownJson, SSE_COMMENT, wrapBytes } from './formats.js';
import type { TextFormat } from './text-writer.js';

/** Writes one stream of a contract as text. */
export interface ItemFormat extends TextFormat {
  item(item: RelayedItem): string;
  /** @param isAsked Whether the client has asked for checkpoints. One that has not may take any event for an item. */
  checkpoint(cursor: Cursor, isAsked: boolean): string;
  end(): string;
  /** @param mayGoOn Whether the same call, made again, may get past it. */
  fail(errorJson: string, mayGoOn: boolean): string;
}

const END = '{"end":true}';
/** A browser would wait 3 to 5 s before it reconnects. */
const RETRY_FIELD = 'retry: 1000\n';

export function itemLines(method: StreamMethod, contentType: string): ItemFormat {
  return {
    contentType,
    heartbeat: NDJSON_BLANK,
    item(item) {
      const cursor = item.cursor === undefined ? '' : `,"cursor":${JSON.stringify(item.cursor)}`;
      return `{"item":${jsonOf(method, item)}${cursor}}\n`;
    },
    checkpoint: (cursor, isAsked) => (isAsked ? `{"cursor":${JSON.stringify(cursor)}}\n` : ''),
    end: () => `${END}\n`,
    fail: (errorJson) => `${errorJson}\n`,
  };
}

/** Server-sent events, whose ids tell an `EventSource` that reconnects how things stand. */
export class ItemEvents implements ItemFormat {
  readonly contentType = EVENT_STREAM;
  readonly heartbeat = SSE_COMMENT;
  readonly #method: StreamMethod;
  /** Whether the client has an id to send back. */
  #hasId: boolean;
  #opening = RETRY_FIELD;

  constructor(method: StreamMethod, hasId: boolean) {
    this.#method = method;
    this.#hasId = hasId;
  }

  item(item: RelayedItem): string {
    const json = jsonOf(this.#method, item);
    if (item.cursor !== undefined) return this.#event('', writeCursor(item.cursor), json);
    return this.#event('', this.#opening ? MARK.begun : undefined, json);
  }

  /** Without data it is no event, but an `EventSource` keeps its id. */
  checkpoint(cursor: Cursor, isAsked: boolean): string {
    const id = writeCursor(cursor);
    return isAsked
      ? this.#event(EVENT.checkpoint, id, JSON.stringify(cursor))
      : this.#event('', id, undefined);
  }

  end(): string {
    return this.#event(EVENT.end, MARK.end, END);
  }

  fail(errorJson: string, mayGoOn: boolean): string {
    const position = this.#hasId ? undefined : MARK.start;
    return this.#event(EVENT.error, mayGoOn ? position : MARK.end, errorJson);
  }

  #event(name: string, id: string | undefined, data: string | undefined): string {
    const opening = this.#opening;
    this.#opening = '';
    this.#hasId = true;
    return `${opening}${field('event', name || undefined)}${field('id', id)}${field('data', data)}\n`;
  }
}

/** The service's own headers, for a client of ours. */
export function headersEvent(headers: readonly Header[]): string {
  return `${field('event', EVENT.headers)}${field('data', JSON.stringify(headers))}\n`;
}

function field(name: string, value: string | undefined): string {
  return value === undefined ? '' : `${name}: ${value}\n`;
}

/** The item as the service wrote it, on one line. */
function jsonOf({ item, sections }: StreamMethod, { section, raw }: RelayedItem): string {
  const schema = sections ? sections[section] : item;
  const inBytes = isBytes(schema);
  // What has been validated is known to be JSON, and is not parsed a second time.
  const text = inBytes ? wrapBytes(raw.data) : validatorOf(schema) ? raw.text() : ownJson(raw);
  if (text === undefined) throw invalidOutput([{ message: 'it is not JSON' }], 'item');
  const json = inBytes ? text : onOneLine(text);
  return sections ? `{"section":${JSON.stringify(section)},"value":${json}}` : json;
}
