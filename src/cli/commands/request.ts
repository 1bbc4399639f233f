import type { Result } from '../../bus/result.js';
import { BusError, invalid } from '../../errors.js';
import { errorOfResponse } from '../../http/bus-call.js';
import type { CallOptions } from '../../transport/call-options.js';
import { choosePrinter, type AnswerPrinter } from '../answer-printers.js';
import { defineCommand, type Invocation } from '../command.js';
import { withBusOn, withConnection } from '../connection.js';
import { JSON_FLAG, parseTimeout } from '../flags.js';
import { EXCHANGE_FLAGS } from '../queue-flags.js';
import { readRequest, REQUEST_FLAGS } from '../request-input.js';
import { afterBlindFailure, findRoute, givenRoute, ROUTE_FLAGS } from '../request-route.js';

const FLAGS = {
  ...REQUEST_FLAGS,
  timeout: { type: 'string', short: 't', value: 'time', help: 'limit on the whole answer; default none' },
  'idle-timeout': { type: 'string', value: 'time', help: 'limit on each wait; default --timeout, else 10s' },
  ...JSON_FLAG,
  raw: { type: 'boolean', help: 'print only the bytes of the response or elements' },
  ...EXCHANGE_FLAGS,
  ...ROUTE_FLAGS,
} as const;

type Requesting = Invocation<typeof FLAGS>;

export const request = defineCommand({
  name: 'request',
  summary: 'Send a request to a queue and print the answer as it comes',
  operands: ['<queue>', '[resource]'],
  flags: FLAGS,
  examples: [
    'ibus request orders list --wsid 7 -q state=open',
    'ibus request orders import --wsid 7 --partitions 100 -f - < orders.json',
    'ibus request orders list | jq .value',
  ],
  async run(invocation) {
    const { flags, out, signal } = invocation;
    if (flags.json && flags.raw) throw invalid('give --json or --raw, not both');
    const options = callOptions(invocation);
    givenRoute(flags);
    const input = await readRequest(invocation);

    await withConnection(invocation, async (connection) => {
      const { count, wire } = await findRoute(connection, invocation, input);
      const settings = {
        queues: { [input.queueId]: count },
        wire,
        extended: !flags.plain,
        verbose: flags.verbose,
      };
      await withBusOn(connection, invocation, settings, async (bus) => {
        const result = await bus
          .sendRequest2(input, options)
          .catch((error: BusError) => afterBlindFailure(connection, invocation, input, error));
        await print(result, choosePrinter(out, flags), signal);
        signal.throwIfAborted();
      });
    });
  },
});

function callOptions({ flags, signal }: Requesting): CallOptions {
  const timeout = parseTimeout(flags.timeout ?? 'none', '--timeout');
  const idleTimeout = parseTimeout(flags['idle-timeout'] ?? flags.timeout ?? '10s', '--idle-timeout');
  return { timeout, idleTimeout, signal };
}

async function print(
  { response, sections }: Partial<Result>,
  printer: AnswerPrinter,
  signal: AbortSignal,
): Promise<void> {
  if (response) {
    await printer.response(response);
    if (response.statusCode >= 400) throw errorOfResponse(response);
    return;
  }
  let number = 0;
  try {
    for await (const section of sections ?? []) {
      await printer.section?.(section);
      for await (const element of section.elements) {
        signal.throwIfAborted();
        await printer.element(element, number);
      }
      number++;
    }
  } catch (error) {
    if (!(error instanceof BusError)) throw error;
    await printer.failure?.(error);
    // Within a stream it is the service that has closed, not our connection, which is redialled.
    throw error.code === 'CLOSED' ? new BusError('PEER_LOST', error.message, { cause: error }) : error;
  }
}
