import { decodePacket, decodeRequest, encodePacket, encodeRequest } from 'ibus-nats/codec';
import { figure, median, table } from '../support/report.js';
import { ECHO_BYTES, makeRow } from './contender.js';

const ROW_JSON = JSON.stringify(makeRow(1));
const REQUEST = { queueId: 'orders', wsid: 7, resource: 'echo', body: ECHO_BYTES };
const COUNT = 200_000;

/** Each gives a size, which is checked, so that the work cannot be optimised away. */
function cases(): [string, number, () => number][] {
  const element = { kind: 'element', data: ROW_JSON } as const;
  const packet = encodePacket('trailing', element);
  const request = encodeRequest(REQUEST);
  return [
    ['`JSON.stringify` of a row', ROW_JSON.length, () => JSON.stringify(makeRow(1)).length],
    ['`JSON.parse` of a row', 1, () => (JSON.parse(ROW_JSON) as { id: number }).id],
    ['encode an element packet', packet.length, () => encodePacket('trailing', element).length],
    [
      'decode an element packet',
      ROW_JSON.length,
      () => (decodePacket('trailing', packet) as { data: Uint8Array }).data.length,
    ],
    ['encode an echo request', request.length, () => encodeRequest(REQUEST).length],
    ['decode an echo request', ECHO_BYTES.length, () => decodeRequest(request).body.length],
  ];
}

export function measureCodec(rounds: number): string {
  const rows = cases().map(([name, expected, operation]) => {
    const rates = Array.from({ length: rounds + 1 }, () => {
      const start = performance.now();
      for (let count = 0; count < COUNT; count++)
        if (operation() !== expected) throw new Error(`${name} is wrong`);
      return (COUNT * 1000) / (performance.now() - start);
    });
    return [name, figure(median(rates.slice(1)))];
  });
  return table(['Codec alone', 'per second'], rows);
}
