// The two generations of the NATS client report the same things in different shapes.
import { BusError, messageOf } from '../errors.js';
import { protocolOf } from './client-internals.js';

interface PermissionContext {
  operation?: string;
  subject?: string;
}

/** The subject that a status says this user may not publish or subscribe to, if that is what it reports. */
export function deniedSubject(status: object, operation: 'publish' | 'subscription'): string | undefined {
  const { permissionContext, error } = status as {
    permissionContext?: PermissionContext;
    error?: PermissionContext;
  };
  const context = permissionContext ?? error;
  return context?.operation === operation ? context.subject : undefined;
}

/** `nats` 2 leaves the server's words out of the status, so they are taken from its last error. */
export function isOverSubscriptionLimit(status: object, connection: object): boolean {
  const { data, error } = status as { data?: unknown; error?: Error };
  const cause = data === 'NATS_PROTOCOL_ERR' ? protocolOf(connection)?.lastError : error;
  return /maximum subscriptions exceeded/i.test(cause?.message ?? '');
}

export function subscriptionError(subject: string, cause: Error): BusError {
  return /permission/i.test(`${cause.name} ${cause.message}`)
    ? new BusError('PERMISSION', `the server does not let this user subscribe to ${subject}`, { cause })
    : new BusError('CLOSED', `the subscription to ${subject} ended: ${cause.message}`, { cause });
}

/** Whether the client threw because it is draining or closed. */
export function isClosing(error: unknown): boolean {
  return /closed|draining/i.test(messageOf(error));
}

export function closedError(cause?: unknown): BusError {
  if (cause === undefined) return new BusError('CLOSED', 'the NATS connection is closed');
  return new BusError('CLOSED', `the NATS connection is closed: ${messageOf(cause)}`, { cause });
}
