import { onOneLine } from '../../codec/json-text.js';
import type { RelayedItem } from '../../contract/raw-value.js';
import { EVENT_STREAM, MARK, writeCursor } from '../../contract/http/wire.js';
import type { StreamMethod } from '../../contract/method.js';
import { invalidOutput, type RpcError } from '../../contract/rpc-error.js';
import { isBytes, validatorOf } from '../../contract/schema.js';
import { writeError } from '../../contract/wire.js';
import { NDJSON_BLANK, ownJson, SSE_COMMENT, wrapBytes } from './formats.js';
import type { TextFormat } from './text-writer.js';

/** Writes one stream of a contract as text. */
export interface ItemFormat extends TextFormat {
  item(item: RelayedItem): string;
  end(): string;
  /** @param mayGoOn Whether the same call, made again, may get past it. */
  fail(error: RpcError, mayGoOn: boolean): string;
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
    end: () => `${END}\n`,
    fail: (error) => `${writeError(error)}\n`,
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

  end(): string {
    return this.#event('event: end\n', MARK.end, END);
  }

  fail(error: RpcError, mayGoOn: boolean): string {
    const position = this.#hasId ? undefined : MARK.start;
    return this.#event('event: error\n', mayGoOn ? position : MARK.end, writeError(error));
  }

  #event(nameField: string, id: string | undefined, data: string): string {
    const opening = this.#opening;
    this.#opening = '';
    this.#hasId = true;
    return `${opening}${nameField}${id === undefined ? '' : `id: ${id}\n`}data: ${data}\n\n`;
  }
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
