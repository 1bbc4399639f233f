// The JetStream API through plain requests, which both generations of the client can make.
import { Buffer } from 'node:buffer';
import { BusError, isRecord, malformed } from '../errors.js';
import { gather } from '../transport/gather.js';
import type { HeaderValues } from '../transport/headers.js';
import type { Transport } from '../transport/transport.js';
import type { BalanceSettings } from './options.js';

export interface StreamConfig {
  readonly num_replicas: number;
  readonly max_age?: number;
  /** Always there from nats-server 2.10 on, and never before. */
  readonly compression?: string;
}

export interface Reply {
  readonly error?: { readonly code?: number; readonly err_code?: number; readonly description?: string };
  readonly seq?: number;
  readonly message?: { readonly seq: number; readonly data?: string; readonly time: string };
  readonly config?: StreamConfig;
  readonly state?: { readonly last_seq: number };
  readonly domain?: string;
  readonly cluster?: { readonly name?: string; readonly leader?: string };
}

/** The `err_code`s that we act on, from server/errors.json of nats-server. */
const ERRORS = {
  noMessage: [10037],
  noStream: [10059],
  streamExists: [10058],
  wrongRevision: [10071, 10164],
  notEnabled: [10039, 10076],
  notClustered: [10074],
  tooFewNodes: [10005],
  maxBytesRequired: [10113],
  overLimit: [10002, 10023, 10027, 10047, 10120, 10122],
};

export function failedWith({ error }: Reply, ...kinds: (keyof typeof ERRORS)[]): boolean {
  return kinds.some((kind) => ERRORS[kind].includes(error?.err_code ?? 0));
}

/** Whether a failure may pass by itself, as when a cluster elects a leader. A write may have landed all the same. */
export function isPassing({ code, status }: BusError): boolean {
  return code === 'TIMEOUT' || (code === 'REMOTE' && status === 503);
}

/** The requests for the stream behind one KV bucket. */
export class JetStream {
  readonly stream: string;
  /** How long a request waits for its answer. */
  readonly timeoutMs: number;
  readonly #transport: Transport;
  readonly #bucket: string;
  readonly #domain: string | undefined;
  readonly #prefix: string;

  constructor(transport: Transport, { bucket, domain, leaseMs }: BalanceSettings) {
    this.stream = `KV_${bucket}`;
    this.timeoutMs = Math.min(Math.max(leaseMs / 4, 1000), 5000);
    this.#transport = transport;
    this.#bucket = bucket;
    this.#domain = domain;
    this.#prefix = domain === undefined ? '$JS.API' : `$JS.${domain}.API`;
  }

  async api(verb: string, body?: object): Promise<Reply> {
    const subject = `${this.#prefix}.${verb}.${this.stream}`;
    const reply = await this.#request(subject, body ? JSON.stringify(body) : '').catch((error: BusError) => {
      throw error.code === 'NO_RESPONDERS' ? this.#missing() : error;
    });
    if (failedWith(reply, 'notEnabled')) throw this.#missing();
    return reply;
  }

  /** `$KV` subjects do not cross a leaf node's link, so a domain takes them under its own prefix. */
  write(subject: string, value: string, headers: HeaderValues): Promise<Reply> {
    const address = this.#domain === undefined ? subject : `${this.#prefix}.${subject}`;
    return this.#request(address, value, headers).catch((error: BusError) => {
      if (error.code !== 'NO_RESPONDERS') throw error;
      return { error: { code: 503, description: 'it takes no writes at present' } };
    });
  }

  async #request(subject: string, body: string, headers?: HeaderValues): Promise<Reply> {
    const timeout = this.timeoutMs;
    const request = { subject, data: Buffer.from(body), headers, wanted: 1 };
    const terms = { timeout, idleTimeout: timeout, signal: undefined };
    const [message] = await gather(this.#transport, request, terms).catch((error: BusError) => {
      if (error.code !== 'PERMISSION') throw error;
      const advice = `balance keeps its leases in bucket ${this.#bucket}, so allow that`;
      throw new BusError('PERMISSION', `${error.message}; ${advice}`, { cause: error });
    });
    if (!message) throw new BusError('TIMEOUT', `JetStream did not answer ${subject} within ${timeout} ms`);
    const reply = parseJson(message.data);
    if (isRecord(reply)) return reply;
    throw malformed(`the reply from ${subject} is not JetStream's`);
  }

  #missing(): BusError {
    return new BusError(
      'NO_RESPONDERS',
      this.#domain === undefined
        ? 'balance needs JetStream, which is not enabled for this server or account; ' +
            "enable it (nats-server -js), name a hub's in balance.domain, or split the queue with parts"
        : `balance needs JetStream, and domain ${this.#domain} has none for this account; ` +
            'check balance.domain, and the link to that domain',
    );
  }
}

/** `undefined` for bytes that are not JSON. */
export function parseJson(data: Uint8Array): unknown {
  try {
    return JSON.parse(new TextDecoder().decode(data));
  } catch {
    return undefined;
  }
}
