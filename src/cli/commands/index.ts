import type { Command } from '../command.js';
import { LOADERS } from './loaders.js';

export const COMMANDS: readonly Command[] = await Promise.all([...LOADERS.values()].map((load) => load()));
