import { createRequire } from 'node:module';
import { waitUntil } from '../async/alarm.js';
import { invalid, show } from '../errors.js';
import type { Command } from './command.js';
import { COMMANDS } from './commands/index.js';
import { exitCodeOf, EXITS, Interruption } from './exit.js';
import { parseFlags } from './flags.js';
import { commandHelp, HELP_FLAG, overview, usage } from './help.js';
import { Output } from './output.js';
import { abortOnSignals, whenAborted } from './signals.js';

/** How long an interrupted command waits for a reader that has stopped reading. */
const LAST_OUTPUT_MS = 500;

/** Runs the command line, and resolves to the exit code once the output is written. */
export async function run(args: string[]): Promise<number> {
  const stop = new AbortController();
  const { signal } = stop;
  const out = new Output(stop);
  abortOnSignals(stop);

  const flush = async (): Promise<boolean> => {
    let complete = false;
    const flushed = out.flush().then(() => (complete = true));
    await Promise.race([flushed, whenAborted(signal)]);
    await waitUntil(performance.now() + LAST_OUTPUT_MS, flushed);
    return complete;
  };
  try {
    await dispatch(args, signal, out);
    // A command that serves until it is stopped has succeeded; one whose output is cut short has not.
    const stopped = signal.reason instanceof Interruption && signal.reason.signal !== 'SIGPIPE';
    if (!(await flush()) || !stopped) signal.throwIfAborted();
    return EXITS.ok.code;
  } catch (thrown) {
    const error: unknown = signal.aborted ? signal.reason : thrown;
    if (!(error instanceof Interruption)) out.warn(error);
    await flush();
    return exitCodeOf(error);
  }
}

async function dispatch([name, ...args]: string[], signal: AbortSignal, out: Output): Promise<void> {
  if (name === '--version') return out.lines([packageVersion()]);
  if (name === undefined || ['help', '--help', '-h'].includes(name))
    return out.lines(args[0] === undefined ? overview(COMMANDS) : commandHelp(commandNamed(args[0])));

  const command = commandNamed(name);
  const { flags, operands } = parseFlags(args, { ...command.flags, ...HELP_FLAG });
  if (flags.help) return out.lines(commandHelp(command));
  checkOperands(command, operands);
  return command.run({ flags, operands, signal, out });
}

function commandNamed(name: string): Command {
  const command = COMMANDS.find((each) => each.name === name);
  if (command) return command;
  const fault = name.startsWith('-') ? 'flags go after the command' : `unknown command ${show(name)}`;
  throw invalid(`${fault}; the commands are ${COMMANDS.map((each) => each.name).join(', ')}`);
}

function checkOperands(command: Command, given: string[]): void {
  const { operands } = command;
  const missing = operands[given.length];
  const surplus = operands.at(-1)?.includes('...') ? undefined : given[operands.length];
  if (missing?.startsWith('<')) throw invalid(`${missing} is missing; usage: ${usage(command)}`);
  if (surplus !== undefined) throw invalid(`unexpected ${show(surplus)}; usage: ${usage(command)}`);
}

function packageVersion(): string {
  return (createRequire(import.meta.url)('../../package.json') as { version: string }).version;
}
