import type { DescService, Message } from '@bufbuild/protobuf';
import type { Bus } from '../bus/bus.js';
import { internalsOf } from '../bus/internals.js';
import { createLogOpener } from '../bus/packet-log.js';
import { checkInteger, checkKeys, invalid } from '../errors.js';
import type { Stream } from '../sections/section.js';
import { resolveCallOptions } from '../transport/call-options.js';
import type { CallPlan } from './call.js';
import type {
  NrpcCallOptions,
  NrpcClient,
  NrpcClientOptions,
  PollOptions,
  SubscribeOptions,
} from './client-types.js';
import type { StreamedList } from './definition-types.js';
import { defineService, DEFINITION_KEYS, type MethodDefinition } from './definition.js';
import { streamOrFailure } from './item-buffer.js';
import { Payloads } from './payloads.js';
import { planCall, type Origin } from './planner.js';
import { OneWayCall, UnaryCall } from './single-calls.js';
import { PollCall, StreamCall } from './stream-calls.js';
import { checkParams, subjectOf } from './subjects.js';
import { subscribe } from './subscription.js';

const KEYS = ['params', 'encoding', 'timeout', 'idleTimeout', ...DEFINITION_KEYS];

/**
 * Makes a client for an nRPC service. It holds nothing open, so there is nothing to close.
 *
 * @example
 * const stock = createNrpcClient(bus, Stock, { params: { region: 'eu' }, streamed: ['listItems'] });
 * const item = await stock.getItem({ itemName: 'bolt' });
 * for await (const each of stock.listItems({ count: 10 })) console.log(each.serial);
 */
export function createNrpcClient<S extends DescService, const L extends StreamedList<S> = undefined>(
  bus: Bus,
  service: S,
  options: NrpcClientOptions<L> = {},
): NrpcClient<S, L> {
  const host = internalsOf(bus);
  checkKeys(options, 'the options of createNrpcClient', KEYS);
  const { encoding = 'protobuf', registry, timeout, idleTimeout } = options;
  const methods = [...defineService(service, options).methods.values()];
  const slots = methods.flatMap(({ template }) => template);
  const origin: Origin = {
    host,
    openLog: createLogOpener('requester', host.context.verbose),
    payloads: new Payloads(encoding, registry),
    params: checkParams(options.params, slots),
    timeouts: { timeout, idleTimeout },
  };
  resolveCallOptions(origin.timeouts);
  const callers = methods.map((method) => [method.localName, callerOf(origin, method)]);
  return Object.fromEntries(callers) as NrpcClient<S, L>;
}

function callerOf(origin: Origin, method: MethodDefinition): unknown {
  type Arguments = [request: unknown, options?: number | NrpcCallOptions];
  const plan = (...[request, options]: Arguments): CallPlan =>
    planCall(origin, method, [method.input, request], options);

  switch (method.pattern) {
    case 'unary':
      return Object.assign(async (...args: Arguments) => new UnaryCall(plan(...args)).send(), {
        poll: (request: unknown, options?: PollOptions) =>
          streamOrFailure(() => poll(origin, method, request, options)),
      });
    case 'streamed':
      return (...args: Arguments) => streamOrFailure(() => new StreamCall(plan(...args)).open());
    case 'noReply':
      return async (...args: Arguments) => new OneWayCall(plan(...args)).send();
    case 'noRequest':
      return (options?: SubscribeOptions) => streamOrFailure(() => listen(origin, method, options));
  }
}

function poll(
  origin: Origin,
  method: MethodDefinition,
  request: unknown,
  options: PollOptions = {},
): Stream<Message> {
  if (!method.pollable) throw invalid(`${method.title} does not have the option pollingEnabled`);
  checkKeys(options, 'the options of poll', ['count', 'params', 'timeout', 'signal']);
  const { count: wanted, ...rest } = options;
  if (wanted !== undefined) checkInteger(wanted, 'count', 1);
  const plan = planCall(origin, method, [method.input, request], { ...rest, idleTimeout: Infinity });
  return new PollCall({ ...plan, wanted }).open();
}

function listen(
  { host, openLog, payloads, params }: Origin,
  { template, output }: MethodDefinition,
  options: SubscribeOptions = {},
): Stream<Message> {
  checkKeys(options, 'the options of a subscription', ['params', 'signal']);
  const { signal } = resolveCallOptions({ signal: options.signal });
  const subject = subjectOf(template, params, options.params, payloads.encoding);
  return subscribe({ host, openLog, subject, payloads, output, signal });
}
