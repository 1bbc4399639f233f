// A JetStream KV bucket through plain requests, which both generations of the client can make.
import { Buffer } from 'node:buffer';
import { BusError, invalid, isRecord, malformed } from '../errors.js';
import { gather } from '../transport/gather.js';
import type { HeaderValues } from '../transport/headers.js';
import type { Transport } from '../transport/transport.js';
import type { BalanceSettings } from './options.js';

export interface Entry {
  /** Empty if the key or the whole bucket is missing. */
  readonly value: string;
  readonly revision: number;
  /** When it was written, in milliseconds on the server's clock. */
  readonly time: number;
}

interface Reply {
  readonly error?: { readonly code?: number; readonly err_code?: number; readonly description?: string };
  readonly seq?: number;
  readonly message?: { readonly seq: number; readonly data?: string; readonly time: string };
  readonly config?: { readonly num_replicas: number; readonly max_age?: number };
}

// The `err_code`s of the JetStream API.
const NO_MESSAGE = 10037;
const NO_STREAM = 10059;
const STREAM_EXISTS = 10058;
const WRONG_REVISION = [10071, 10164];
const NOT_ENABLED = [10039, 10076];

/** Before this, concurrent writes to a replicated bucket could all pass their check. */
const MIN_REPLICATED_VERSION = '2.9.21';

/** Whether a failure may pass by itself, as when a cluster elects a leader. A write may have landed all the same. */
export function isPassing({ code, status }: BusError): boolean {
  return code === 'TIMEOUT' || (code === 'REMOTE' && status === 503);
}

export class Bucket {
  readonly name: string;
  readonly #transport: Transport;
  readonly #stream: string;
  readonly #replicas: number;
  readonly #timeout: number;

  constructor(transport: Transport, { bucket, replicas, leaseMs }: BalanceSettings) {
    this.name = bucket;
    this.#transport = transport;
    this.#stream = `KV_${bucket}`;
    this.#replicas = replicas;
    this.#timeout = Math.min(Math.max(leaseMs / 4, 1000), 5000);
  }

  /** Creates the bucket if it is missing, and throws unless it can keep leases safely. */
  async open(): Promise<void> {
    this.#checkVersion(this.#replicas);
    let reply = await this.#api('STREAM.INFO');
    if (failedWith(reply, NO_STREAM)) reply = await this.#api('STREAM.CREATE', this.#config());
    if (failedWith(reply, STREAM_EXISTS)) reply = await this.#api('STREAM.INFO');
    if (!reply.config) throw this.#refusal(reply);
    const { num_replicas: replicas, max_age: maxAge } = reply.config;
    this.#checkVersion(replicas);
    if (maxAge) throw invalid(`bucket ${this.name} lets its keys expire; give balance one without a TTL`);
    if (replicas < this.#replicas) {
      const fault = `balance.replicas is ${this.#replicas}, but bucket ${this.name} has ${replicas}`;
      throw invalid(`${fault}; raise that, or name another bucket`);
    }
  }

  /** Asks the leader, yet may be stale while another is elected: only a write proves a revision current. */
  async read(key: string): Promise<Entry> {
    const reply = await this.#api('STREAM.MSG.GET', { last_by_subj: this.#subject(key) });
    if (failedWith(reply, NO_MESSAGE, NO_STREAM)) return { value: '', revision: 0, time: 0 };
    if (!reply.message) throw this.#refusal(reply);
    const { seq, data = '', time } = reply.message;
    return { value: Buffer.from(data, 'base64').toString(), revision: seq, time: Date.parse(time) || 0 };
  }

  /** Resolves to the new revision, or to `undefined` if the key is no longer at `revision`. */
  async replace(key: string, revision: number, value: string): Promise<number | undefined> {
    const headers = { 'Nats-Expected-Last-Subject-Sequence': String(revision) };
    const reply = await this.#request(this.#subject(key), value, headers).catch((error: BusError) => {
      if (error.code !== 'NO_RESPONDERS') throw error;
      throw this.#refusal({ error: { code: 503, description: 'it takes no writes at present' } });
    });
    if (failedWith(reply, ...WRONG_REVISION)) return undefined;
    if (reply.error || !reply.seq) throw this.#refusal(reply);
    return reply.seq;
  }

  #subject(key: string): string {
    return `$KV.${this.name}.${key}`;
  }

  #config(): object {
    return {
      name: this.#stream,
      subjects: [this.#subject('>')],
      num_replicas: this.#replicas,
      storage: 'file',
      max_msgs_per_subject: 1,
      discard: 'new',
      allow_rollup_hdrs: true,
      deny_delete: true,
    };
  }

  #checkVersion(replicas: number): void {
    const version = this.#transport.serverVersion;
    if (replicas === 1 || !version) return;
    if (version.localeCompare(MIN_REPLICATED_VERSION, 'en', { numeric: true }) >= 0) return;
    throw invalid(
      `nats-server ${version} is too old for a replicated bucket, where it could grant a lease twice; ` +
        `upgrade to ${MIN_REPLICATED_VERSION} or later, or give balance a bucket with replicas: 1`,
    );
  }

  async #api(verb: string, body?: object): Promise<Reply> {
    const subject = `$JS.API.${verb}.${this.#stream}`;
    const reply = await this.#request(subject, body ? JSON.stringify(body) : '').catch((error: BusError) => {
      throw error.code === 'NO_RESPONDERS' ? noJetStream() : error;
    });
    if (failedWith(reply, ...NOT_ENABLED)) throw noJetStream();
    return reply;
  }

  async #request(subject: string, body: string, headers?: HeaderValues): Promise<Reply> {
    const timeout = this.#timeout;
    const request = { subject, data: Buffer.from(body), headers, wanted: 1 };
    const terms = { timeout, idleTimeout: timeout, signal: undefined };
    const [message] = await gather(this.#transport, request, terms).catch((error: BusError) => {
      if (error.code !== 'PERMISSION') throw error;
      const advice = `balance keeps its leases in bucket ${this.name}, so allow that`;
      throw new BusError('PERMISSION', `${error.message}; ${advice}`, { cause: error });
    });
    if (!message) throw new BusError('TIMEOUT', `JetStream did not answer ${subject} within ${timeout} ms`);
    const reply = parse(message.data);
    if (isRecord(reply)) return reply;
    throw malformed(`the reply from ${subject} is not JetStream's`);
  }

  #refusal({ error }: Reply): BusError {
    const message = `JetStream cannot keep leases in bucket ${this.name}: ${error?.description ?? 'no reason given'}`;
    return new BusError('REMOTE', message, { status: error?.code, cause: error });
  }
}

function failedWith({ error }: Reply, ...codes: number[]): boolean {
  return codes.includes(error?.err_code ?? 0);
}

function noJetStream(): BusError {
  return new BusError(
    'NO_RESPONDERS',
    'balance needs JetStream, which is not enabled for this server or account; ' +
      'enable it (nats-server -js), or split the queue with parts',
  );
}

function parse(data: Uint8Array): unknown {
  try {
    return JSON.parse(new TextDecoder().decode(data));
  } catch {
    return undefined;
  }
}
