import { nextTurn } from '../async/turns.js';
import type { Connection } from './connection.js';
import type { NodeClient } from './node-client.js';

export type Publication = Parameters<Connection['publish']>;

/**
 * The client that a move has left, until its node drops it. `allow_responses` lets only the connection
 * that got a request answer it, so what the new node denies is sent again through this one.
 */
export class OldNode {
  readonly node: NodeClient;
  readonly #next: NodeClient;
  readonly #tiedSubjects = new Set<string>();
  /** Sent through the new node, which may yet deny them. */
  readonly #unconfirmed: Publication[] = [];

  constructor(node: NodeClient, next: NodeClient) {
    this.node = node;
    this.#next = next;
  }

  publish(publication: Publication): void {
    if (this.#tiedSubjects.has(publication[0])) return this.node.publish(...publication);
    this.#next.publish(...publication);
    if (this.#unconfirmed.push(publication) === 1) void this.#confirm();
  }

  /** The new node has denied `subject`. If this one does too, it says so itself. */
  takeOver(subject: string): void {
    if (this.#tiedSubjects.has(subject) || this.node.client.isClosed()) return;
    this.#tiedSubjects.add(subject);
    for (const publication of this.#unconfirmed) if (publication[0] === subject) this.publish(publication);
  }

  async #confirm(): Promise<void> {
    while (this.#unconfirmed.length > 0) {
      const count = this.#unconfirmed.length;
      await this.#next.roundTrip();
      // A denial reaches us some microtasks after the pong that followed it.
      await new Promise<void>(nextTurn);
      this.#unconfirmed.splice(0, count);
    }
  }
}
