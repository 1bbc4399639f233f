import { setTimeout as delay } from 'node:timers/promises';
import { startWorker, type Worker } from '../support/worker.js';
import type { Reader } from './client.js';
import { HISTORY } from './contract.js';
import type { Service } from './service.js';

const PATIENCE_MS = 120_000;

/** Resolves to false if the condition does not come true. */
export async function comesTrue(condition: () => Promise<boolean>): Promise<boolean> {
  for (const end = performance.now() + PATIENCE_MS; performance.now() < end; await delay(100))
    if (await condition()) return true;
  return false;
}

/** The processes of one client and its services, and the event log that the services share. */
export class Fleet {
  readonly client: Worker<Reader>;
  /** The oldest first. */
  readonly services: Worker<Service>[] = [];
  readonly #url: string;
  readonly #heads: number[];

  private constructor(url: string, feedCount: number, client: Worker<Reader>) {
    this.#url = url;
    this.#heads = Array<number>(feedCount).fill(HISTORY);
    this.client = client;
  }

  static async start(url: string, feedCount: number): Promise<Fleet> {
    return new Fleet(url, feedCount, await startWorker(new URL('client.ts', import.meta.url), [url]));
  }

  async addService(): Promise<Worker<Service>> {
    const service = await startWorker<Service>(new URL('service.ts', import.meta.url), [this.#url]);
    this.services.push(service);
    await service.call('serve', this.#heads);
    return service;
  }

  /** Adds one event to each of these feeds. */
  async append(feeds: number[]): Promise<void> {
    for (const feed of feeds) this.#heads[feed]!++;
    await Promise.all(this.services.map((service) => service.call('append', feeds)));
  }

  /** Waits until every feed that has not failed has a running handler. */
  async allServed(): Promise<void> {
    const isDone = await comesTrue(async () => {
      const served = await Promise.all(this.services.map((service) => service.call('served')));
      const { failures } = await this.client.call('tally');
      return new Set(served.flat()).size + failures.length >= this.#heads.length;
    });
    if (!isDone) throw new Error('some feeds have neither failed nor found a service');
  }

  async close(): Promise<void> {
    await Promise.all([this.client, ...this.services].map((worker) => worker.kill()));
  }
}
