// Reads the server-sent events of a contract's stream.
import { isRecord, malformed, messageOf } from '../../errors.js';
import type { PreparedCall } from '../calling/prepared-call.js';
import type { Run } from '../calling/transport.js';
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

/** Groups the data of item events by section. */
export function* runsOf({ name, method }: PreparedCall, texts: readonly string[]): Generator<Run> {
  if (method.kind !== 'stream' || texts.length === 0) return;
  const { item, sections } = method;
  if (!sections) {
    yield { section: name, items: isBytes(item) ? decodeEach(texts) : texts.map(rawJson) };
    return;
  }
  for (const text of texts) {
    const parsed = parse(text);
    if (!isRecord(parsed) || typeof parsed.section !== 'string' || !('value' in parsed))
      throw malformed('an item of the stream has no section and value');
    const { section, value } = parsed;
    yield { section, items: [isBytes(sections[section]) ? rawBytes(value) : rawJson(JSON.stringify(value))] };
  }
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

function* decodeEach(texts: readonly string[]): Generator<RawValue> {
  for (const text of texts) yield rawBytes(parse(text));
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
