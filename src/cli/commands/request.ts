import { ignore } from '../../async/promises.js';
import type { Result } from '../../bus/result.js';
import type { RequestInput } from '../../codec/request.js';
import type { Wire } from '../../codec/packet.js';
import { checkWire } from '../../codec/wire.js';
import { BusError, invalid, show } from '../../errors.js';
import { errorOfResponse } from '../../http/bus-call.js';
import type { CallOptions } from '../../transport/call-options.js';
import type { Connection } from '../../transport/connection.js';
import { choosePrinter, type AnswerPrinter } from '../answer-printers.js';
import { defineCommand, type Invocation } from '../command.js';
import { CONNECTION_FLAGS, withBusOn, withConnection } from '../connection.js';
import { discoverQueue, DISCOVERY_FLAGS, discoverySettings } from '../discovery.js';
import { JSON_FLAG, parseInteger, parseTimeout } from '../flags.js';
import { EXCHANGE_FLAGS } from '../queue-flags.js';
import { readRequest, REQUEST_FLAGS } from '../request-input.js';

const FLAGS = {
  ...REQUEST_FLAGS,
  partitions: { type: 'string', value: 'count', help: "the queue's partition count; default: ask discovery" },
  timeout: { type: 'string', short: 't', value: 'time', help: 'limit on the whole answer; default none' },
  'idle-timeout': { type: 'string', value: 'time', help: 'limit on each wait; default --timeout, else 10s' },
  ...JSON_FLAG,
  raw: { type: 'boolean', help: 'print only the bytes of the response or elements' },
  ...EXCHANGE_FLAGS,
  wire: { ...EXCHANGE_FLAGS.wire, help: 'trailing or leading; default: as discovered, else trailing' },
  ...DISCOVERY_FLAGS,
  ...CONNECTION_FLAGS,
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
    const given = givenLayout(invocation);
    discoverySettings(flags);
    const input = await readRequest(invocation);

    await withConnection(invocation, async (connection) => {
      const { count, wire } = await completeLayout(connection, invocation, input, given);
      const settings = {
        queues: { [input.queueId]: count },
        wire,
        extended: !flags.plain,
        verbose: flags.verbose,
      };
      await withBusOn(connection, invocation, settings, async (bus) => {
        await print(await bus.sendRequest2(input, options), choosePrinter(out, flags), signal);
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

interface Layout {
  readonly count: number;
  readonly wire: Wire;
}

function givenLayout({ flags: { partitions, wire } }: Requesting): Partial<Layout> {
  return {
    count: partitions === undefined ? undefined : parseInteger(partitions, '--partitions', 1),
    wire: wire === undefined ? undefined : checkWire(wire),
  };
}

/** Without a count, asks discovery. Its answer is only vital if the partition depends on the count. */
async function completeLayout(
  connection: Connection,
  invocation: Requesting,
  { queueId, wsid, partitionNumber }: RequestInput,
  given: Partial<Layout>,
): Promise<Layout> {
  if (given.count !== undefined) return { count: given.count, wire: given.wire ?? 'trailing' };
  let obstacle = 'no instance of it answered discovery, as Go services never do';
  const found = await withBusOn(connection, invocation, { queues: {}, onError: ignore }, (bus) =>
    discoverQueue(bus, invocation, queueId).catch((error: BusError) => {
      if (error.code !== 'PERMISSION') throw error;
      obstacle = error.message;
    }),
  );
  const wire = given.wire ?? found?.wire ?? 'trailing';
  if (found) return { count: found.count, wire };
  if (partitionNumber !== undefined || wsid === 0n) return { count: (partitionNumber ?? 0) + 1, wire };
  throw invalid(
    `the partition count of queue ${show(queueId)} is unknown: ${obstacle}; pass --partitions <count> or --partition <number>`,
  );
}

async function print(
  { response, sections }: Result,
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
    for await (const section of sections) {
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
