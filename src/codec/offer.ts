import { INSTANCE_LENGTH, type Version } from './frame.js';

/** The member of the request JSON in which a requester offers the extended exchange. */
export const OFFER_MEMBER = 'IbusExt';

export interface Offer {
  /** The highest that both sides speak. */
  readonly version: Version;
  /** Names the exchange in control messages. The reply subject cannot: accounts rewrite it. */
  readonly id: string;
  readonly windowBytes: number;
  /** The largest element, response or error text that the requester takes. */
  readonly largestBytes: number;
  /** How long the requester will wait. May be `Infinity`. */
  readonly remainingMs: number;
  /** What follows the request in a flow of its own: a body of so many bytes, then perhaps an upload. */
  readonly follows?: { readonly bodyBytes: number; readonly upload: boolean };
}

const EXCHANGE_ID = /^[\w-]{1,64}$/;

export function writeOffer({ version, id, windowBytes, largestBytes, remainingMs, follows }: Offer): string {
  const remaining = remainingMs > Number.MAX_SAFE_INTEGER ? 0 : Math.max(1, Math.ceil(remainingMs));
  const rest = follows ? `,${follows.bodyBytes},${+follows.upload}` : '';
  return `[${version},"${id}",${windowBytes},${largestBytes},${remaining}${rest}]`;
}

/** An offer that we cannot read is declined, as Go declines all of them. Later versions append items. */
export function readOffer(value: unknown): Offer | undefined {
  if (!Array.isArray(value)) return undefined;
  const [highest, id, windowBytes, largestBytes, remaining, bodyBytes, upload] = value as unknown[];
  if (!isCount(highest, 1) || typeof id !== 'string' || !EXCHANGE_ID.test(id)) return undefined;
  if (!isCount(windowBytes, 1) || !isCount(largestBytes, 1) || !isCount(remaining, 0)) return undefined;
  const version = highest === 1 ? 1 : 2;
  const followed = version === 2 && isCount(bodyBytes, 0) && isCount(upload, 0) && bodyBytes + upload > 0;
  const follows = followed ? { bodyBytes, upload: upload > 0 } : undefined;
  return { version, id, windowBytes, largestBytes, remainingMs: remaining || Infinity, follows };
}

/** In version 2, the ids of one requester's exchanges begin alike. */
export function requesterOf(id: string): string {
  return id.slice(0, INSTANCE_LENGTH);
}

function isCount(value: unknown, min: number): value is number {
  return Number.isSafeInteger(value) && (value as number) >= min;
}
