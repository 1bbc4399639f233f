/** One row of the streamed workloads: 100 bytes as JSON, give or take the digits of `id`. */
export interface Row {
  id: number;
  customer: string;
  city: string;
  total: number;
  paid: boolean;
  currency: string;
}

export function makeRow(id: number): Row {
  return { id, customer: 'Northwind Traders', city: 'Utrecht', total: 1250, paid: true, currency: 'EUR' };
}

/** A row of about 400 bytes, with nested values and text that is not ASCII. */
export function makeWideRow(id: number) {
  return {
    id,
    customer: 'Bäckerei Müller & Söhne',
    address: { street: 'Świętokrzyska 12', city: '京都市', position: [35.0116, 135.7681] },
    lines: [
      { sku: 'A-1001', title: 'Crème brûlée', quantity: 2, price: 4.5 },
      { sku: 'B-2002', title: 'Чай «Лето»', quantity: 1, price: 12.25 },
      { sku: 'C-3003', title: 'Gift wrap 🎁', quantity: 3, price: 0.99 },
    ],
    note: null as string | null,
    placedAt: '2026-03-14T09:26:53Z',
  };
}

export type WideRow = ReturnType<typeof makeWideRow>;

const PAGE_ROWS = 128;

/** The rows in pages, as a database driver gives them. */
export function* pages<T>(count: number, make: (id: number) => T): Generator<T[]> {
  for (let id = 0; id < count;) {
    const page: T[] = [];
    while (id < count && page.length < PAGE_ROWS) page.push(make(id++));
    yield page;
  }
}

export async function* generate<T>(count: number, make: (id: number) => T): AsyncGenerator<T> {
  for (let id = 0; id < count; id++) yield make(id);
}

/** Keeps the last release, which runs the same contenders, off their queues. */
export const QUEUE_PREFIX = import.meta.url.includes('/current-bench/') ? 'released-' : '';

export const ECHO_TEXT = 'e'.repeat(100);
export const ECHO_BYTES = Buffer.from(ECHO_TEXT);
export const BLOB = Buffer.alloc(64 * 1024, 'b');

export type Feed<T> = (count: number, onItem: (item: T) => void) => Promise<void>;

export function pulling<T>(open: (count: number) => AsyncIterable<T> | Promise<AsyncIterable<T>>): Feed<T> {
  return async (count, onItem) => {
    for await (const item of await open(count)) onItem(item);
  };
}

/** What a contender's caller can do. It leaves out what its library has no way to do. */
export interface Client {
  /** Resolves to the 100 bytes or characters that came back. */
  echo?: () => Promise<Uint8Array | string>;
  /** The same as an idempotent call, with JSON both ways. */
  call?: () => Promise<string>;
  /** Rows pushed to a callback or an observer, or pulled where a library has neither. */
  rows?: Feed<Row>;
  /** Rows pulled with `for await`. */
  pulledRows?: Feed<Row>;
  /** Pushed too, and sent a page at a time. */
  batchedRows?: Feed<Row>;
  wideRows?: Feed<WideRow>;
  wideBatches?: Feed<WideRow>;
  blobs?: Feed<Uint8Array>;
  /** Sends so many blobs, and resolves to the number of bytes that the handler got. */
  upload?: (count: number) => Promise<number>;
}

/** A library under test. The two functions run in different processes. */
export interface Contender {
  /** Resolves to the address that `connect` needs. */
  serve(natsUrl: string): Promise<string>;
  connect(address: string): Promise<Client>;
}
