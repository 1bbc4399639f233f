import { expect, test } from 'vitest';
import { timeIsUp } from '../../src/async/scheduler.js';
import { SectionAssembler } from '../../src/sections/section-assembler.js';
import { drain } from '../support/streams.js';

test('a loop that was giving way when a plain stream overflowed still gets what was buffered', async () => {
  const row = Buffer.from('1');
  const assembler = new SectionAssembler({
    maxBufferedBytes: 20_000,
    flowControlled: false,
    onRelease() {},
    onAbandon() {},
  });
  assembler.section({ kind: 'array', type: 'rows', path: [], name: '', data: row });
  while (!timeIsUp());
  const read = drain(assembler.sections);
  try {
    for (let count = 0; count < 1000; count++) assembler.element('', row, 0, 1);
    assembler.end();
  } catch (error) {
    assembler.end(error);
  }
  const { values, error } = await read;
  expect([values.length > 250, error.code]).toEqual([true, 'SLOW_CONSUMER']);
});
