import { defineCommand } from '../command.js';
import { parseTime } from '../flags.js';
import { cell, control, CONTROL_FLAGS } from '../management.js';

export const drain = defineCommand({
  name: 'drain',
  summary: 'Have an instance take no more requests, finish those it has, and stop',
  operands: ['<name>', '<id>'],
  flags: {
    grace: { type: 'string', value: 'time', help: 'how long its requests get to finish; default 10s' },
    ...CONTROL_FLAGS,
  },
  examples: ['ibus drain orders Xq3T0bLr8mZc --grace 2m'],
  async run(invocation) {
    const { flags, out } = invocation;
    const grace = flags.grace === undefined ? undefined : parseTime(flags.grace, '--grace');
    // JSON has no Infinity.
    const body = { grace_ms: grace && Math.min(Math.ceil(grace), Number.MAX_SAFE_INTEGER) };
    const reply = await control(invocation, 'drain', body);
    await (flags.json
      ? out.json(reply)
      : out.lines([`draining; exchanges in flight: ${cell(reply.exchanges)}`]));
  },
});
