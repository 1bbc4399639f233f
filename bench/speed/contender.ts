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

export const ECHO_TEXT = 'e'.repeat(100);
export const ECHO_BYTES = Buffer.from(ECHO_TEXT);
export const BLOB = Buffer.alloc(64 * 1024, 'b');

export type Feed<T> = (count: number, onItem: (item: T) => void) => Promise<void>;

/** What a contender's caller can do. It leaves out what its library has no way to do. */
export interface Client {
  /** Resolves to the 100 bytes or characters that came back. */
  echo?: () => Promise<Uint8Array | string>;
  /** Rows pushed to a callback or an observer. */
  rows?: Feed<Row>;
  /** Rows pulled with `for await`. */
  pulledRows?: Feed<Row>;
  blobs?: Feed<Uint8Array>;
}

/** A library under test. The two functions run in different processes. */
export interface Contender {
  /** Resolves to the address that `connect` needs. */
  serve(natsUrl: string): Promise<string>;
  connect(address: string): Promise<Client>;
}
