/** The member of the request JSON in which a requester offers the extended exchange. */
export const OFFER_MEMBER = 'IbusExt';

export const EXTENSION_VERSION = 1;

export interface Offer {
  /** Names the exchange in control messages. The reply subject cannot: accounts rewrite it. */
  readonly id: string;
  readonly windowBytes: number;
  /** The largest element, response or error text that the requester takes. */
  readonly largestBytes: number;
  /** How long the requester will wait. May be `Infinity`. */
  readonly remainingMs: number;
}

const EXCHANGE_ID = /^[\w-]{1,64}$/;

export function writeOffer({ id, windowBytes, largestBytes, remainingMs }: Offer): string {
  const remaining = remainingMs > Number.MAX_SAFE_INTEGER ? 0 : Math.max(1, Math.ceil(remainingMs));
  return `[${EXTENSION_VERSION},"${id}",${windowBytes},${largestBytes},${remaining}]`;
}

/** An offer that we cannot read is declined, as Go declines all of them. Later versions append items. */
export function readOffer(value: unknown): Offer | undefined {
  if (!Array.isArray(value)) return undefined;
  const [version, id, windowBytes, largestBytes, remaining] = value as unknown[];
  if (!isCount(version, EXTENSION_VERSION) || typeof id !== 'string' || !EXCHANGE_ID.test(id))
    return undefined;
  if (!isCount(windowBytes, 1) || !isCount(largestBytes, 1) || !isCount(remaining, 0)) return undefined;
  return { id, windowBytes, largestBytes, remainingMs: remaining === 0 ? Infinity : remaining };
}

function isCount(value: unknown, min: number): value is number {
  return Number.isSafeInteger(value) && (value as number) >= min;
}
