import { Buffer } from 'node:buffer';
import { checkWire } from '../../codec/wire.js';
import { invalid } from '../../errors.js';
import { defineCommand, type Invocation } from '../command.js';
import { JSON_FLAG } from '../flags.js';
import { isWrapped, parseHex } from '../hex.js';
import { readText } from '../input.js';
import { MessageReader, readControl } from '../readings.js';
import { unlessAborted } from '../signals.js';

const FLAGS = {
  wire: { type: 'string', value: 'layout', help: 'trailing or leading; default: whichever fits' },
  lines: { type: 'boolean', short: 'l', help: 'each line or operand is the next message of one exchange' },
  'in-map': { type: 'boolean', help: 'a map section is open, so an element has a name' },
  control: { type: 'boolean', help: 'read a credit, receipt, probe or upload frame from an _IBUS subject' },
  ...JSON_FLAG,
} as const;

export const decode = defineCommand({
  name: 'decode',
  summary: 'Explain a request, packet or frame given in hex, as operands or on standard input',
  operands: ['[hex...]'],
  flags: FLAGS,
  examples: [
    'ibus decode 0a746578742f706c61696ec800686900',
    'xxd -p packet.bin | ibus decode --wire leading',
  ],
  async run(invocation) {
    const { flags, out } = invocation;
    const wires = flags.wire === undefined ? (['trailing', 'leading'] as const) : [checkWire(flags.wire)];
    const reader = new MessageReader(wires, flags['in-map'] ?? false);
    for (const message of await readMessages(invocation)) {
      const readings = flags.control ? [readControl(message, reader)] : reader.read(message);
      await out.lines(readings.flatMap(({ json, lines }) => (flags.json ? [json] : lines)));
    }
  },
});

async function readMessages({
  flags,
  operands,
  signal,
  stdin,
}: Invocation<typeof FLAGS>): Promise<Uint8Array[]> {
  const piped = operands.length === 0 ? !stdin().isTTY : operands.join() === '-';
  const text = piped
    ? await unlessAborted(signal, readText('-', 'standard input', stdin))
    : operands.join(flags.lines ? '\n' : ' ');
  const lines = text
    .split('\n')
    .map(parseHex)
    .filter(({ length }) => length > 0);
  if (lines.length === 0) throw invalid('give a packet in hex, as an operand or on standard input');
  if (flags.lines) return lines;
  if (isWrapped(lines)) return [Buffer.concat(lines)];
  throw invalid(
    'the input has several lines: pass --lines if each is a message, or join them if they are one',
  );
}
