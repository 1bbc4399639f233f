// The requests of the benchmark, each with the bytes that it must deliver.
import { createHash } from 'node:crypto';

export interface Load {
  readonly path: string;
  readonly accept: string;
  readonly digest: string;
}

/** The text before, for each row, and after. */
export const FORMATS = {
  'application/json': {
    head: '{"sections":[{"type":"rows","elements":[',
    row: (json: string, id: number) => (id === 0 ? json : `,${json}`),
    tail: ']}]}',
  },
  'application/x-ndjson': {
    head: '{"section":{"kind":"array","type":"rows","path":[]}}\n',
    row: (json: string) => `{"element":${json}}\n`,
    tail: '{"end":true}\n',
  },
  'text/event-stream': {
    head: 'event: section\ndata: {"section":{"kind":"array","type":"rows","path":[]}}\n\n',
    row: (json: string) => `event: element\ndata: {"element":${json}}\n\n`,
    tail: 'event: end\ndata: {"end":true}\n\n',
  },
};
export type Accept = keyof typeof FORMATS;

const ITEMS = { head: '', row: (json: string) => `{"item":${json}}\n`, tail: '{"end":true}\n' };
const SINGLE = { head: '', row: (json: string) => json, tail: '' };

function digestOf(
  { head, row, tail }: (typeof FORMATS)['application/json'],
  count: number,
  padding: number,
): string {
  const hash = createHash('sha1').update(head);
  const text = 'x'.repeat(padding);
  for (let id = 0; id < count; id++) hash.update(row(`{"id":${id},"text":"${text}"}`, id));
  return hash.update(tail).digest('hex');
}

const queuePath = (resource: string, count: number, padding: number): string =>
  `/api/bench/0/${resource}?count=${count}&padding=${padding}`;
const contractPath = (method: string, count: number, padding: number): string =>
  `/api/typed/${method}?input=${encodeURIComponent(JSON.stringify({ count, padding }))}`;

export function rows(accept: Accept, count: number, padding: number): Load {
  return {
    path: queuePath('rows', count, padding),
    accept,
    digest: digestOf(FORMATS[accept], count, padding),
  };
}

export function items(count: number, padding: number): Load {
  const path = contractPath('rows', count, padding);
  return { path, accept: 'application/x-ndjson', digest: digestOf(ITEMS, count, padding) };
}

export function call(route: 'queue' | 'contract', padding: number): Load {
  const path = (route === 'queue' ? queuePath : contractPath)('row', 1, padding);
  return { path, accept: 'application/json', digest: digestOf(SINGLE, 1, padding) };
}

export function file(count: number, size: number): Load {
  const hash = createHash('sha1');
  for (let id = 0; id < count; id++) hash.update(Buffer.alloc(size, id));
  return { path: queuePath('file', count, size), accept: '*/*', digest: hash.digest('hex') };
}
