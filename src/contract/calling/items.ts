// How a stream's items are read, and how a reading that does not validate them gets their cursors.
import { Fifo } from '../../async/fifo.js';
import { show } from '../../errors.js';
import type { StreamMethod } from '../method.js';
import type { RawValue } from '../raw-value.js';
import { invalidOutput } from '../rpc-error.js';
import { isBytes, validatorOf, whenReady, type Schema, type Verdict } from '../schema.js';
import type { Handling } from './answers.js';
import { LATEST_KEPT } from './place.js';

function schemaOf({ item, sections }: StreamMethod, section: string): Schema | undefined {
  const schema = sections ? sections[section] : item;
  if (sections && !schema) throw invalidOutput([{ message: `there is no section ${show(section)}` }], 'item');
  return schema;
}

/** How the items of one section are read. */
export interface ItemForm {
  readonly section: string;
  readonly inBytes: boolean;
  readonly validator: Schema['~standard'] | undefined;
  /** Whether what is read is the validated item that a cursor function expects. */
  readonly isTyped: boolean;
}

export function formOf(method: StreamMethod, section: string, handling: Handling): ItemForm {
  const schema = schemaOf(method, section);
  const validator = validatorOf(schema);
  return {
    section,
    inBytes: isBytes(schema),
    validator: handling === 'validate' ? validator : undefined,
    isTyped: handling === 'validate' || (handling === 'parse' && !validator),
  };
}

export function mayTransform({ item, sections }: StreamMethod): boolean {
  return Object.values(sections ?? { item }).some((schema) => validatorOf(schema));
}

/** An item apart from its message, and from the value that the application was given and may change. */
interface SentItem {
  readonly section: string;
  readonly sent: string | Uint8Array;
}

export interface Located {
  readonly cursor: unknown;
  /** What it was taken from. */
  readonly value: unknown;
}

function sentItem(method: StreamMethod, section: string, raw: RawValue): SentItem {
  return { section, sent: isBytes(schemaOf(method, section)) ? raw.data : raw.text() };
}

/** The cursor function expects a validated item; an invalid one is given as it came. */
function locate(method: StreamMethod, { section, sent }: SentItem): Located | PromiseLike<Located> {
  const parsed: unknown = typeof sent === 'string' ? JSON.parse(sent) : sent;
  const located = (verdict: Verdict): Located => {
    const value = verdict.issues ? parsed : verdict.value;
    return { cursor: method.cursor?.((method.sections ? { section, value } : value) as never), value };
  };
  return whenReady(validatorOf(schemaOf(method, section))?.validate(parsed) ?? { value: parsed }, located);
}

export function locateRaw(
  method: StreamMethod,
  section: string,
  raw: RawValue,
): Located | PromiseLike<Located> {
  return locate(method, sentItem(method, section, raw));
}

/** Of the latest items, all but two give way to this. */
const MAX_KEPT_LENGTH = 256 * 1024;

/** Keeps the first item and the latest, so that their cursors are worked out only if the stream breaks. */
export class Landmarks {
  readonly #method: StreamMethod;
  readonly #latest = new Fifo<SentItem>();
  #first: SentItem | undefined;
  #length = 0;

  constructor(method: StreamMethod) {
    this.#method = method;
  }

  pass(section: string, raw: RawValue): void {
    const item = sentItem(this.#method, section, raw);
    if (this.#first === undefined) return void (this.#first = item);
    const latest = this.#latest;
    latest.push(item);
    this.#length += item.sent.length;
    while (latest.length > (this.#length > MAX_KEPT_LENGTH ? 2 : LATEST_KEPT))
      this.#length -= (latest.shift() as SentItem).sent.length;
  }

  /** Oldest first. It uses the items up. */
  *locations(): Generator<Located | PromiseLike<Located>> {
    for (let item = this.#first; item; item = this.#latest.shift()) yield locate(this.#method, item);
  }
}
