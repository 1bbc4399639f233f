import type { Readable } from 'node:stream';
import type { Flags, FlagValues } from './flags.js';
import type { Output, Screen } from './output.js';

/** What the command takes from its process. */
export interface Host {
  readonly stdin: Readable & { readonly isTTY?: boolean; readonly fd?: number };
  readonly stdout: Screen;
  readonly stderr: Screen;
  readonly env: Readonly<Record<string, string | undefined>>;
}

export interface Invocation<F extends Flags = Flags> {
  readonly flags: FlagValues<F>;
  readonly operands: readonly string[];
  /** Aborts at SIGINT, at SIGTERM, and when standard output is closed. A second signal ends the process. */
  readonly signal: AbortSignal;
  readonly out: Output;
  /** A function, since opening standard input disturbs other programs that share it. */
  readonly stdin: () => Host['stdin'];
}

/** A subcommand of `ibus`. It succeeds by resolving; what it throws decides the exit code. */
export interface Command<F extends Flags = Flags> {
  readonly name: string;
  /** One line, for the list of commands. */
  readonly summary: string;
  /** As the help shows them, and as they are counted: `<required>`, `[optional]`, `[many...]`. */
  readonly operands: readonly string[];
  readonly flags: F;
  /** Shown below the flags in the help. */
  readonly examples: readonly string[];
  run(invocation: Invocation<F>): Promise<void>;
}

/** Infers the types of a command's flags. */
export function defineCommand<const F extends Flags>(command: Command<F>): Command<F> {
  return command;
}
