import { defineCommand } from '../command.js';
import { parseInteger } from '../flags.js';
import { control, CONTROL_FLAGS } from '../management.js';

export const cancel = defineCommand({
  name: 'cancel',
  summary: "End a request or stream that 'ibus exchanges' lists",
  operands: ['<name>', '<id>', '<exchange>'],
  flags: CONTROL_FLAGS,
  examples: ['ibus cancel orders Xq3T0bLr8mZc 17'],
  async run(invocation) {
    const { flags, operands, out } = invocation;
    const id = parseInteger(operands[2] as string, 'the exchange', 1, Number.MAX_SAFE_INTEGER);
    const reply = await control(invocation, 'cancel', { id });
    await (flags.json ? out.json(reply) : out.lines([`cancelled exchange ${id}`]));
  },
});
