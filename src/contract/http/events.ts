// Reads the server-sent events of a contract's stream.
import { isRecord, malformed, messageOf } from '../../errors.js';
import type { PreparedCall } from '../calling/prepared-call.js';
import type { Item } from '../calling/transport.js';
import type { StreamMethod } from '../method.js';
import type { RawValue } from '../raw-value.js';
import { isBytes } from '../schema.js';

export interface ServerEvent {
  readonly name: string;
  readonly data: string;
}

/** Takes a body in any pieces, and gives the events that each completes. */
export class EventParser {
  readonly #decoder = new TextDecoder('utf-8', { fatal: true });
  #partial = '';
  #name = '';
  #data: string | undefined;

  push(bytes: Uint8Array): ServerEvent[] {
    const events: ServerEvent[] = [];
    const lines = this.#decode(bytes).split('\n');
    lines[0] = this.#partial + lines[0];
    this.#partial = lines.pop() ?? '';
    for (const whole of lines) {
      const line = whole.endsWith('\r') ? whole.slice(0, -1) : whole;
      if (line.startsWith('data:')) this.#data = (this.#data ?? '') + line.slice('data:'.length);
      else if (line.startsWith('event:')) this.#name = line.slice('event:'.length).trim();
      else if (line === '') {
        if (this.#data !== undefined) events.push({ name: this.#name, data: this.#data });
        this.#name = '';
        this.#data = undefined;
      }
    }
    return events;
  }

  #decode(bytes: Uint8Array): string {
    try {
      return this.#decoder.decode(bytes, { stream: true });
    } catch (error) {
      throw malformed('the stream is not UTF-8', error);
    }
  }
}

export function itemOf({ name, method }: PreparedCall, data: string): Item {
  const { item, sections } = method as StreamMethod;
  if (!sections) return { section: name, raw: isBytes(item) ? rawBytes(parse(data)) : rawJson(data) };
  const parsed = parse(data);
  if (!isRecord(parsed) || typeof parsed.section !== 'string' || !('value' in parsed))
    throw malformed('an item of the stream has no section and value');
  const { section, value } = parsed;
  return { section, raw: isBytes(sections[section]) ? rawBytes(value) : rawJson(JSON.stringify(value)) };
}

export function rawJson(text: string): RawValue {
  return {
    get data() {
      return new TextEncoder().encode(text);
    },
    text: () => text,
    json: () => parse(text),
  };
}

function rawBytes(value: unknown): RawValue {
  const binary = isRecord(value) && typeof value.$base64 === 'string' ? fromBase64(value.$base64) : undefined;
  if (binary === undefined) throw malformed('an item of the stream is not bytes in base64');
  const data = new Uint8Array(binary.length);
  for (let at = 0; at < data.length; at++) data[at] = binary.charCodeAt(at);
  const text = (): string => new TextDecoder().decode(data);
  return { data, text, json: () => parse(text()) };
}

function fromBase64(text: string): string | undefined {
  try {
    return atob(text);
  } catch {
    return undefined;
  }
}

export function parse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw malformed(`the answer is not JSON: ${messageOf(error)}`, error);
  }
}
