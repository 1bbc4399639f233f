// The two generations of the NATS client report the same things in different shapes.
import { BusError, messageOf } from '../errors.js';

interface PermissionContext {
  operation?: string;
  subject?: string;
}

/** The subject of a denied publish, if that is what a status reports. */
export function deniedPublish(status: object): string | undefined {
  const { permissionContext, error } = status as {
    permissionContext?: PermissionContext;
    error?: PermissionContext;
  };
  const context = permissionContext ?? error;
  return context?.operation === 'publish' ? context.subject : undefined;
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

/** Between a disconnect and the next dial only the undeclared `protocol` shows it. */
export function isDown(connection: object): boolean {
  const { info, protocol } = connection as { info?: object; protocol?: { connected?: boolean } };
  return ('info' in connection && !info) || protocol?.connected === false;
}

export function closedError(cause?: unknown): BusError {
  if (cause === undefined) return new BusError('CLOSED', 'the NATS connection is closed');
  return new BusError('CLOSED', `the NATS connection is closed: ${messageOf(cause)}`, { cause });
}
