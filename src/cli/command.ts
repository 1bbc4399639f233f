import type { Flags, FlagValues } from './flags.js';
import type { Output } from './output.js';

export interface Invocation<F extends Flags = Flags> {
  readonly flags: FlagValues<F>;
  readonly operands: readonly string[];
  /** Aborts at SIGINT, at SIGTERM, and when standard output is closed. A second signal ends the process. */
  readonly signal: AbortSignal;
  readonly out: Output;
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
