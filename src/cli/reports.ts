import { isRecord } from '../errors.js';

/** A reply to discovery, as it came. */
export interface Report extends Record<string, unknown> {
  readonly name: string;
  readonly id: string;
}

export function endpointsOf({ endpoints }: Report): Record<string, unknown>[] {
  return recordsOf(endpoints);
}

export function recordsOf(list: unknown): Record<string, unknown>[] {
  return Array.isArray(list) ? list.filter(isRecord) : [];
}

export function textOr(value: unknown, fallback = ''): string {
  return typeof value === 'string' && value !== '' ? value : fallback;
}
