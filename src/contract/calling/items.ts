// A stream's items as they arrived, for a reading that needs their cursors but does not validate them.
import { show } from '../../errors.js';
import type { StreamMethod } from '../method.js';
import { invalidOutput } from '../rpc-error.js';
import { isBytes, validatorOf, whenReady, type Schema, type Verdict } from '../schema.js';
import type { RawValue } from './transport.js';

export function schemaOf({ item, sections }: StreamMethod, section: string): Schema | undefined {
  const schema = sections ? sections[section] : item;
  if (sections && !schema) throw invalidOutput([{ message: `there is no section ${show(section)}` }], 'item');
  return schema;
}

export function mayTransform({ item, sections }: StreamMethod): boolean {
  return Object.values(sections ?? { item }).some((schema) => validatorOf(schema));
}

/** An item's cursor, or a promise of it. The cursor function expects a validated item; an invalid one is given as it came. */
export function cursorOfRaw(method: StreamMethod, section: string, raw: RawValue): unknown {
  const schema = schemaOf(method, section);
  // From the text, since the application may have changed what it was given.
  const parsed: unknown = isBytes(schema) ? raw.data : JSON.parse(raw.text());
  const cursorOf = (verdict: Verdict): unknown => {
    const value = verdict.issues ? parsed : verdict.value;
    return method.cursor?.((method.sections ? { section, value } : value) as never);
  };
  return whenReady(validatorOf(schema)?.validate(parsed) ?? { value: parsed }, cursorOf);
}

/** Keeps the first item and the last two, so that their cursors are worked out only if the stream breaks. */
export class Landmarks {
  readonly items: { readonly section: string; readonly raw: RawValue }[] = [];

  pass(section: string, raw: RawValue): void {
    const last = this.items.length === 3 && this.items.pop();
    if (last) this.items[1] = last;
    this.items.push({ section, raw });
  }
}
