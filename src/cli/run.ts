import { createRequire } from 'node:module';
import { waitUntil } from '../async/alarm.js';
import { invalid, show } from '../errors.js';
import type { Command, Host, Invocation } from './command.js';
import { LOADERS } from './commands/loaders.js';
import { exitCodeOf, EXITS, Interruption } from './exit.js';
import { parseFlags } from './flags.js';
import { commandHelp, HELP_FLAG, overview, usage } from './help.js';
import { Output } from './output.js';
import { whenAborted } from './signals.js';

/** How long an interrupted command waits for a reader that has stopped reading. */
const LAST_OUTPUT_MS = 500;

/**
 * Runs the command line, and resolves to the exit code once the output is written.
 *
 * @param stop Is aborted with an `Interruption` to end the command.
 */
export async function run(args: string[], host: Host, stop: AbortController): Promise<number> {
  const { signal } = stop;
  const out = new Output(host, stop);

  const flush = async (): Promise<boolean> => {
    let complete = false;
    const flushed = out.flush().then(() => (complete = true));
    await Promise.race([flushed, whenAborted(signal)]);
    await waitUntil(performance.now() + LAST_OUTPUT_MS, flushed);
    return complete;
  };
  try {
    await dispatch(args, host.env, { signal, out, stdin: () => host.stdin });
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

async function dispatch(
  [name, ...args]: string[],
  env: Host['env'],
  means: Omit<Invocation, 'flags' | 'operands'>,
): Promise<void> {
  const { out } = means;
  if (name === '--version') return out.lines([packageVersion()]);
  if (name === undefined || ['help', '--help', '-h'].includes(name)) {
    if (args[0] !== undefined) return out.lines(commandHelp(await commandNamed(args[0])));
    return out.lines(overview((await import('./commands/index.js')).COMMANDS));
  }

  const command = await commandNamed(name);
  const { flags, operands } = parseFlags(args, { ...command.flags, ...HELP_FLAG }, env);
  if (flags.help) return out.lines(commandHelp(command));
  checkOperands(command, operands);
  return command.run({ ...means, flags, operands });
}

function commandNamed(name: string): Promise<Command> {
  const load = LOADERS.get(name);
  if (load) return load();
  const fault = name.startsWith('-') ? 'flags go after the command' : `unknown command ${show(name)}`;
  throw invalid(`${fault}; the commands are ${[...LOADERS.keys()].join(', ')}`);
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
