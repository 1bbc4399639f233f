import type { DescMessage } from '@bufbuild/protobuf';
import type { BusInternals } from '../bus/internals.js';
import type { LogOpener } from '../bus/packet-log.js';
import { checkKeys } from '../errors.js';
import { resolveCallOptions, type CallOptions } from '../transport/call-options.js';
import type { CallPlan } from './call.js';
import type { NrpcCallOptions } from './client-types.js';
import type { Params } from './definition-types.js';
import type { MethodDefinition } from './definition.js';
import type { Payloads } from './payloads.js';
import { subjectOf } from './subjects.js';

/** What the messages of one client or publisher have in common. */
export interface Origin {
  readonly host: BusInternals;
  readonly openLog: LogOpener;
  readonly payloads: Payloads;
  readonly params: Params;
  readonly timeouts?: CallOptions;
}

/** Checks and encodes all that a call needs, so that nothing is published for one that is at fault. */
export function planCall(
  { host, openLog, payloads, params: defaults, timeouts }: Origin,
  method: MethodDefinition,
  [schema, message]: [DescMessage, unknown],
  options: number | NrpcCallOptions = {},
): CallPlan {
  host.checkOpen();
  const given = typeof options === 'number' ? { timeout: options, idleTimeout: options } : options;
  checkKeys(given, 'the call options', ['params', 'timeout', 'idleTimeout', 'signal']);
  const { params, signal, timeout = timeouts?.timeout, idleTimeout = timeouts?.idleTimeout } = given;
  return {
    host,
    openLog,
    method,
    payloads,
    subject: subjectOf(method.template, defaults, params, payloads.encoding),
    data: payloads.encode(schema, message),
    terms: resolveCallOptions({ timeout, idleTimeout, signal }),
  };
}
