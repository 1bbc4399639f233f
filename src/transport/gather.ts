import { Alarm } from '../async/alarm.js';
import { callFailure, invalid, show, toBusError, type BusError } from '../errors.js';
import { cancelled, type CallTerms } from './call-options.js';
import type { Message } from './connection.js';
import { isNoResponders, noResponders, type HeaderValues } from './headers.js';
import { isLiteralSubject } from './subjects.js';
import type { Transport } from './transport.js';

interface GatherRequest {
  readonly subject: string;
  readonly data: Uint8Array;
  readonly headers?: HeaderValues;
  readonly wanted: number;
  /** A reply that this turns down is neither kept nor counted. */
  readonly accept?: (reply: Message) => boolean;
}

/**
 * Publishes an ordinary NATS request and collects replies until there are `wanted` or the timeout
 * passes, which is no error here. A request made while disconnected waits for the connection.
 */
export function gather(
  transport: Transport,
  { subject, data, headers, wanted, accept = () => true }: GatherRequest,
  { timeout, signal }: CallTerms,
): Promise<Message[]> {
  const startedAt = performance.now();
  return new Promise((resolve, reject) => {
    if (!isLiteralSubject(subject)) throw invalid(`cannot publish to ${show(subject)}`);
    const replies: Message[] = [];
    const inbox = transport.newInbox();
    let published = false;

    const finish = (error?: BusError): void => {
      alarm.clear();
      unwatch();
      subscription.unsubscribe();
      if (signal) transport.signals.delete(signal, abortable);
      if (error) reject(callFailure(error, { subject }, startedAt));
      else resolve(replies);
    };
    const publish = (): void => {
      if (published || !transport.connected) return;
      published = true;
      try {
        transport.publish(subject, data, inbox, headers);
      } catch (error) {
        finish(toBusError(error, 'CLOSED'));
      }
    };
    const abortable = { abort: (reason: unknown) => finish(cancelled(reason)) };
    const onMessage = (message: Message): void => {
      if (isNoResponders(message)) finish(noResponders(subject));
      else if (accept(message) && replies.push(message) >= wanted) finish();
    };

    const subscription = transport.subscribe(inbox, { onMessage, onError: finish });
    const alarm = new Alarm(finish);
    const unwatch = transport.watch({
      stateChanged: (_state, error) => (error ? finish(error) : publish()),
      publishDenied: (denied, error) => {
        if (denied === subject) finish(error);
        return denied === subject;
      },
    });
    alarm.set(startedAt + timeout);
    if (signal) transport.signals.add(signal, abortable);
    publish();
  });
}
