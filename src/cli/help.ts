import type { Command } from './command.js';
import { EXITS } from './exit.js';
import type { Flag, Flags } from './flags.js';
import { table } from './table.js';

export const HELP_FLAG = { help: { type: 'boolean', short: 'h', help: 'show this help' } } as const;

export function overview(commands: readonly Command[]): string[] {
  return [
    'Usage: ibus <command> [flags]',
    ...section('Commands', table(commands.map(({ name, summary }) => [name, summary]))),
    ...section('Exit codes', table(Object.values(EXITS).map(({ code, meaning }) => [code, meaning]))),
    '',
    "'ibus <command> --help' lists the flags of a command; 'ibus --version' prints the version.",
  ];
}

export function usage({ name, operands }: Command): string {
  return ['ibus', name, ...operands, '[flags]'].join(' ');
}

export function commandHelp(command: Command): string[] {
  const flags: Flags = { ...command.flags, ...HELP_FLAG };
  return [
    `Usage: ${usage(command)}`,
    '',
    command.summary,
    ...section('Flags', table(Object.entries(flags).map(flagRow))),
    ...section('Examples', command.examples),
  ];
}

function flagRow([name, { short, type, value = 'value', multiple, list, env, help }]: [
  string,
  Flag,
]): string[] {
  return [
    `${short ? `-${short},` : '   '} --${name}${type === 'string' ? ` <${value}>` : ''}`,
    `${help}${multiple ? ` (repeatable${list ? ', or split at commas' : ''})` : ''}${env ? ` [$${env}]` : ''}`,
  ];
}

function section(title: string, lines: readonly string[]): string[] {
  return lines.length === 0 ? [] : ['', `${title}:`, ...lines.map((line) => `  ${line}`)];
}
