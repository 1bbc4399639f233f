import { ChurnMap } from '../../async/churn-map.js';
import type { BusError } from '../../errors.js';
import type { Message } from '../../transport/connection.js';
import type { Subscription, Transport } from '../../transport/transport.js';

export interface Recipient {
  /** Never throws. */
  receive(message: Message): void;
  fail(error: BusError): void;
  /** Messages to it may have been lost. */
  mayHaveMissed?(): void;
}

/** One wildcard subscription and the calls that were sent with it. */
interface Generation {
  readonly prefix: string;
  readonly subscription: Subscription;
  /** By the last token of the reply subject, which is quicker to look up than the whole. */
  readonly recipients: ChurnMap<string, Recipient>;
  strays: number;
}

export interface Address {
  readonly subject: string;
  readonly token: string;
  readonly generation: Generation;
}

/** Messages for ended calls that are put up with before the subscription is replaced. */
const STRAY_LIMIT = 1024;
/** So many bytes of a stray message count as one more. */
const STRAY_BYTES = 4096;

/**
 * Routes answers to calls through one wildcard subscription. A handler that cannot be cancelled
 * sends on after its call has ended, and only unsubscribing makes the server drop that. So a
 * flooded subscription is retired: new calls get a new one, and it goes with its last call.
 */
export class Inbox {
  readonly #transport: Transport;
  readonly #onStray: (message: Message) => void;
  #current: Generation | undefined;

  constructor(transport: Transport, onStray: (message: Message) => void) {
    this.#transport = transport;
    this.#onStray = onStray;
  }

  /** Throws `CLOSED`. `token` becomes the last token of the reply subject. */
  add(token: string, recipient: Recipient): Address {
    const generation = (this.#current ??= this.#subscribe());
    generation.recipients.set(token, recipient);
    return { subject: generation.prefix + token, token, generation };
  }

  delete({ token, generation }: Address): void {
    generation.recipients.delete(token);
    this.#dropIfUnused(generation);
  }

  /** `address`, or a new one in its place: a recipient that never ends must not keep a retired subscription. */
  renew(address: Address | undefined, token: string, recipient: Recipient): Address {
    if (address && address.generation === this.#current) return address;
    if (address) this.delete(address);
    return this.add(token, recipient);
  }

  /** Unsubscribes once the calls under way have ended. */
  retire(generation = this.#current): void {
    if (generation === undefined) return;
    if (generation === this.#current) this.#current = undefined;
    this.#dropIfUnused(generation);
  }

  #dropIfUnused(generation: Generation): void {
    if (generation !== this.#current && generation.recipients.size === 0)
      generation.subscription.unsubscribe();
  }

  #subscribe(): Generation {
    const prefix = `${this.#transport.newInbox()}.`;
    const recipients = new ChurnMap<string, Recipient>();
    const recipientOf = (subject: string): Recipient | undefined =>
      recipients.get(subject.slice(prefix.length));
    const subscription = this.#transport.subscribe(`${prefix}*`, {
      onMessage: (message) => {
        const recipient = recipientOf(message.subject);
        if (recipient) return recipient.receive(message);
        this.#onStray(message);
        generation.strays += 1 + message.data.length / STRAY_BYTES;
        if (generation.strays > STRAY_LIMIT) this.retire(generation);
      },
      onDoubt: (subject) => recipientOf(subject)?.mayHaveMissed?.(),
      onError: (error) => {
        this.retire(generation);
        for (const recipient of recipients.list()) recipient.fail(error);
      },
    });
    const generation: Generation = { prefix, subscription, recipients, strays: 0 };
    return generation;
  }
}
