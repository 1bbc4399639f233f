import type { Message } from '../transport/connection.js';
import type { HeaderValues } from '../transport/headers.js';

const DESCRIPTION_HEADER = 'Nats-Service-Error';
const CODE_HEADER = 'Nats-Service-Error-Code';
export const MAX_DESCRIPTION_LENGTH = 1024;

/** An error as the NATS Service API reports it. */
export interface ServiceError {
  readonly code: number;
  readonly description: string;
}

/** The description is cut short, lest a long one keep the error from being sent. */
export function errorHeaders(code: number, description: string): HeaderValues {
  return { [DESCRIPTION_HEADER]: description.slice(0, MAX_DESCRIPTION_LENGTH), [CODE_HEADER]: String(code) };
}

/**
 * The error in the reply of a NATS service, or `undefined` if the reply is a success.
 *
 * @example
 * const error = readServiceError(await nc.request('prices.get', sku));
 */
export function readServiceError({ headers }: Pick<Message, 'headers'>): ServiceError | undefined {
  const code = headers?.get(CODE_HEADER) ?? '';
  const description = headers?.get(DESCRIPTION_HEADER) ?? '';
  if (code === '' && description === '') return undefined;
  return { code: /^-?\d+$/.test(code) ? Number(code) : 500, description };
}
