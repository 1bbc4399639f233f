import type { Bus } from '../../bus/bus.js';
import type { Stream } from '../../sections/section.js';
import type { Contract } from '../contract.js';
import type { Cursor } from '../cursor-types.js';
import type { RawValue, RelayedItem } from '../raw-value.js';
import { unknownMethod } from '../rpc-error.js';
import { busTransport } from './bus-transport.js';
import { Caller } from './caller.js';
import type { MethodOptions } from './client-types.js';
import { coldStream } from './cold-stream.js';
import type { RelayTerms } from './prepared-call.js';

/** The text is what travels, so that long numbers keep their digits. The value gives the key. */
export interface RelayedInput {
  readonly value: unknown;
  readonly json: string | undefined;
}

/** The options of a call, and what a gateway adds for a caller that resumes by itself. */
export type RelayOptions = MethodOptions<Cursor> & Omit<RelayTerms, 'json'>;

/** Calls a contract by name for somebody else, who gets values and error data as the service sent them. */
export interface Relay {
  unary(name: string, input: RelayedInput, options?: RelayOptions): Promise<RawValue | undefined>;
  /** It resumes like a client's stream, and tells each item's cursor. */
  stream(name: string, input: RelayedInput, options?: RelayOptions): Stream<RelayedItem>;
}

export function createRelay(bus: Bus, contract: Contract): Relay {
  const caller = new Caller(busTransport(bus, contract, false), contract, {}, 'relay');
  return {
    unary(name, input, options) {
      const method = contract.methods[name];
      if (method?.kind !== 'unary') return Promise.reject(unknownMethod(name));
      return caller.unary(name, method, input.value, ...split(input, options)) as Promise<
        RawValue | undefined
      >;
    },
    stream(name, input, options) {
      const method = contract.methods[name];
      if (method?.kind !== 'stream') return coldStream(() => Promise.reject(unknownMethod(name)));
      return caller.stream(name, method, input.value, ...split(input, options));
    },
  };
}

function split({ json }: RelayedInput, given: RelayOptions = {}): [MethodOptions<Cursor>, RelayTerms] {
  const { delivered, onCheckpoint, onFailure, ...options } = given;
  return [options, { json, delivered, onCheckpoint, onFailure }];
}
