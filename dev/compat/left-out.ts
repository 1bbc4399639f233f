export interface LeftOut {
  readonly file: string;
  /** The titles of the test's suites and its own, joined by spaces. `%s` stands for any text. */
  readonly name: string;
  readonly reason: string;
}

const internal = (what: string): string => `reaches into internals: ${what}`;

/** The released tests that are not run. Each reaches into internals, or pins a failure that is gone. */
export const LEFT_OUT: readonly LeftOut[] = [
  {
    file: 'loss.test.ts',
    name: 'frames that go astray %s: a gap-free prefix, then DATA_LOSS, and the handler stops',
    reason: 'pins DATA_LOSS: a lost frame is now sent again, and a repeated one ignored',
  },
  {
    file: 'loss.test.ts',
    name: 'a connection of %s that is cut mid-stream and comes back before the close fails an extended stream that lost a frame',
    reason: 'pins DATA_LOSS: the stream is now repaired',
  },
  {
    file: 'connection.test.ts',
    name: 'a max_payload that the server lowers later is honoured',
    reason: 'pins TOO_LARGE: a body over max_payload now goes in pieces',
  },
  {
    file: 'cli-request.test.ts',
    name: 'exit codes 5 for nobody, 6 for a timeout, 9 for too large a body',
    reason: 'pins TOO_LARGE: a body over max_payload now goes in pieces',
  },
  {
    file: 'postman.test.ts',
    name: 'against RabbitMQ an exposed queue refuses what the bus cannot carry',
    reason: 'pins a 413: a body over max_payload now goes in pieces',
  },
  { file: 'cli-decode.test.ts', name: '%s is hex', reason: internal('parseHex') },
  { file: 'cli-decode.test.ts', name: '0%s is refused', reason: internal('parseHex') },
  { file: 'cli-decode.test.ts', name: '[10, 20, 30] is refused', reason: internal('parseHex') },
  {
    file: 'cli-decode.test.ts',
    name: 'every packet that Go sent is read on its wire, without being told which',
    reason: internal('MessageReader'),
  },
  {
    file: 'cli-services.test.ts',
    name: 'coverage copes with overlaps and with ranges past the end',
    reason: internal('coverageOf'),
  },
  {
    file: 'postman-failures.test.ts',
    name: 'the age of a message is bounded by the last sample that it was not part of',
    reason: internal('Arrivals'),
  },
  {
    file: 'postman-recorded.test.ts',
    name: 'every recorded message decodes to its annotation, and encodes to the same bytes',
    reason: internal('MessageCodec'),
  },
  {
    file: 'tracing.test.ts',
    name: 'no event is made while nobody listens',
    reason: internal('it spies on the tracers'),
  },
];
