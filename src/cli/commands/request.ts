import { BusError, invalid } from '../../errors.js';
import type { CallOptions } from '../../transport/call-options.js';
import type { OwnConnection } from '../../transport/connect.js';
import { choosePrinter } from '../answer-printers.js';
import { defineCommand, type Invocation } from '../command.js';
import { withBusOn, withConnection } from '../connection.js';
import { checkResumed } from '../contract-flags.js';
import { JSON_FLAG, optionalTimeout } from '../flags.js';
import { printAnswer } from '../print-answer.js';
import { showProgress } from '../progress.js';
import { EXCHANGE_FLAGS } from '../queue-flags.js';
import { readRequest, REQUEST_FLAGS, type CommandRequest } from '../request-input.js';
import { afterBlindFailure, findRoute, givenRoute, ROUTE_FLAGS } from '../request-route.js';

const FLAGS = {
  ...REQUEST_FLAGS,
  timeout: { type: 'string', short: 't', value: 'time', help: 'limit on the whole answer; default none' },
  'idle-timeout': {
    type: 'string',
    value: 'time',
    help: 'limit on each wait; default --timeout, else 10s; none for an upload',
  },
  ...JSON_FLAG,
  raw: { type: 'boolean', help: 'print only the bytes of the response or elements' },
  include: { type: 'boolean', short: 'i', help: "print the answer's headers first, also in a pipe" },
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
    'pg_dump shop | ibus request backups store --upload -f -',
    `ibus request orders list --key tea -d '{"shop":"tea"}' --cursor 17 | jq .value`,
  ],
  async run(invocation) {
    const { flags } = invocation;
    if (flags.json && flags.raw) throw invalid('give --json or --raw, not both');
    if (flags.plain && flags.upload) throw invalid('--upload needs the extended exchange, so not --plain');
    const given = givenTimeouts(flags);
    givenRoute(flags);
    const input = await readRequest(invocation);
    // An upload waits on its source and on the handler's work, and a dead handler is noticed anyway.
    const { timeout = Infinity, idleTimeout = given.timeout ?? (input.upload ? Infinity : 10_000) } = given;
    const options = { timeout, idleTimeout, signal: invocation.signal };

    try {
      if (flags.plain && input.upload)
        throw new BusError('TOO_LARGE', 'the file exceeds 64 MiB, and --plain allows no upload');
      await withConnection(invocation, (connection) => exchange(connection, invocation, input, options));
    } finally {
      input.upload?.close();
    }
  },
});

async function exchange(
  connection: OwnConnection,
  invocation: Requesting,
  input: CommandRequest,
  options: CallOptions,
): Promise<void> {
  const { flags, out, signal } = invocation;
  const { upload } = input;
  const { count, wire } = await findRoute(connection, invocation, input);
  let lateFailure: unknown;
  const settings = {
    queues: { [input.queueId]: count },
    wire,
    extended: !flags.plain,
    verbose: flags.verbose,
    // An upload may go on after the answer, and its failure then has no other way to come.
    ...(upload && { onError: (error: unknown) => void (lateFailure ??= error) }),
  };
  await withBusOn(connection, invocation, settings, async (bus) => {
    const hideProgress = showProgress(out, connection, input);
    try {
      const answer = await bus
        .sendRequest2(input, options)
        .catch((error: BusError) =>
          afterBlindFailure(connection, invocation, input, upload?.explain(error) ?? error),
        );
      if (!upload) hideProgress();
      await printAnswer(
        answer,
        choosePrinter(out, flags),
        signal,
        flags.cursor === undefined ? undefined : checkResumed,
      );
      if (upload) await bus.close({ graceMs: Infinity });
    } finally {
      hideProgress();
    }
  });
  signal.throwIfAborted();
  if (lateFailure instanceof Error) throw lateFailure;
  const shortfall = upload?.shortfall();
  if (shortfall) out.warn(shortfall);
}

function givenTimeouts(flags: Requesting['flags']): Pick<CallOptions, 'timeout' | 'idleTimeout'> {
  return {
    timeout: optionalTimeout(flags.timeout, '--timeout'),
    idleTimeout: optionalTimeout(flags['idle-timeout'], '--idle-timeout'),
  };
}
