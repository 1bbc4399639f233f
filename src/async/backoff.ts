export interface BackoffTerms {
  readonly firstMs: number;
  readonly maxMs: number;
}

const CALL_TERMS: BackoffTerms = { firstMs: 50, maxMs: 600 };

/** The wait after so many failures in a row. It doubles, and jitter keeps those who failed together apart. */
export function backoff(failures: number, { firstMs, maxMs } = CALL_TERMS): number {
  return Math.min(firstMs * 2 ** (failures - 1), maxMs) * (0.5 + Math.random() / 2);
}
