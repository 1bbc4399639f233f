import type { ListedTest } from './listed-test.js';

const COUNTS_THE_PING =
  'counts all that a service publishes, which now begins with a ping for balanced instances';

const PINS_THE_EXPORTS = 'pins the list of exports, to which createFetchHandler has been added';

const internal = (what: string): string => `reaches into internals: ${what}`;

/** The released tests that are not run. Each reaches into internals, or pins a wrong result that is gone. */
export const LEFT_OUT: readonly ListedTest[] = [
  {
    file: '1.0/test/loss.test.ts',
    name: 'frames that go astray > %s: a gap-free prefix, then DATA_LOSS, and the handler stops',
    reason: 'pins DATA_LOSS: a lost frame is now sent again, and a repeated one ignored',
  },
  {
    file: '1.0/test/loss.test.ts',
    name: 'a connection of %s that is cut mid-stream and comes back before the close > fails an extended stream that lost a frame',
    reason: 'pins DATA_LOSS: the stream is now repaired',
  },
  {
    file: '1.0/test/connection.test.ts',
    name: 'a max_payload that the server lowers later is honoured',
    reason: 'pins TOO_LARGE: a body over max_payload now goes in pieces',
  },
  {
    file: '1.0/test/cli-request.test.ts',
    name: 'exit codes > 5 for nobody, 6 for a timeout, 9 for too large a body',
    reason: 'pins TOO_LARGE: a body over max_payload now goes in pieces',
  },
  {
    file: '1.0/test/postman.test.ts',
    name: 'against RabbitMQ > an exposed queue > refuses what the bus cannot carry',
    reason: 'pins a 413: a body over max_payload now goes in pieces',
  },
  {
    file: '1.0/test/postman.test.ts',
    name: 'without %s, everything loads and the bridge names it',
    reason: PINS_THE_EXPORTS,
  },
  { file: '1.0/test/flow-control.test.ts', name: '%srows share frames, %s', reason: COUNTS_THE_PING },
  { file: '1.0/test/cli-decode.test.ts', name: '%s is hex', reason: internal('parseHex') },
  { file: '1.0/test/cli-decode.test.ts', name: '0%s is refused', reason: internal('parseHex') },
  { file: '1.0/test/cli-decode.test.ts', name: '[10, 20, 30] is refused', reason: internal('parseHex') },
  {
    file: '1.0/test/cli-decode.test.ts',
    name: 'every packet that Go sent is read on its wire, without being told which',
    reason: internal('MessageReader'),
  },
  {
    file: '1.0/test/cli-services.test.ts',
    name: 'coverage copes with overlaps and with ranges past the end',
    reason: internal('coverageOf'),
  },
  {
    file: '1.0/test/postman-failures.test.ts',
    name: 'the age of a message is bounded by the last sample that it was not part of',
    reason: internal('Arrivals'),
  },
  {
    file: '1.0/test/postman-recorded.test.ts',
    name: 'every recorded message decodes to its annotation, and encodes to the same bytes',
    reason: internal('MessageCodec'),
  },
  {
    file: '1.0/test/tracing.test.ts',
    name: 'no event is made while nobody listens',
    reason: internal('it spies on the tracers'),
  },

  { file: '1.1/test/balance/assignment.test.ts', reason: internal('assign and the table') },
  { file: '1.1/test/balance/lease.test.ts', reason: internal('Lease') },
  { file: '1.1/test/balance/records.test.ts', reason: internal('the record codec') },
  {
    file: '1.1/test/bus/tracing.test.ts',
    name: 'no event is made while nobody listens',
    reason: internal('it spies on the tracers'),
  },
  {
    file: '1.1/test/contract/definition.test.ts',
    name: "a second installed copy's contracts, batches and errors are recognised",
    reason: internal('it has Vitest load the source twice'),
  },
  {
    file: '1.1/test/contract/resuming.test.ts',
    name: '%s > gets its cursor from the validated item, with validate: %s',
    reason: internal('createRelay'),
  },
  {
    file: '1.1/test/flow/extension-v2.test.ts',
    reason: internal('it mocks uniqueToken. The current tests play the same recording'),
  },
  {
    file: '1.1/test/flow/flow-control.test.ts',
    name: 'batching > rows share frames, %s',
    reason: COUNTS_THE_PING,
  },
  {
    file: '1.1/test/flow/loss.test.ts',
    name: 'frames that go astray > the first is lost in version 1: %s',
    reason: COUNTS_THE_PING,
  },
  {
    file: '1.1/test/http/client.test.ts',
    name: 'with a fetch of its own > a connection that goes silent is given up, %s',
    reason: "pins the client's URL, which now has `delivered` and `attempt` too",
  },
  { file: '1.1/test/flow/simulation.test.ts', reason: internal('the sender and receiver of a stream') },
  {
    file: '1.1/test/nrpc/connection.test.ts',
    name: 'a move to another node that cannot vouch for the items fails the stream, and stops its source',
    reason: internal("the bus's transport"),
  },
  {
    file: '1.1/test/otel/spans.test.ts',
    name: 'instrument > twice makes one span a side; %s',
    reason: internal('the tracers'),
  },
  {
    file: '1.1/test/postman/postman.test.ts',
    name: 'without %s, everything loads and the bridge names it',
    reason: PINS_THE_EXPORTS,
  },
  {
    file: '1.1/test/sections/memory.test.ts',
    reason: internal('SectionAssembler, SectionWriter and SendGuard'),
  },
  { file: '1.1/test/sections/overflow.test.ts', reason: internal('SectionAssembler') },
  { file: '1.1/test/transport/overlap.test.ts', reason: internal('Overlap') },
];
