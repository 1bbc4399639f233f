#!/usr/bin/env node
import { run } from './run.js';
import { abortOnSignals } from './signals.js';

const stop = new AbortController();
abortOnSignals(stop);
// Not left to the event loop: a dial or a read of standard input that was interrupted would keep it alive.
process.exit(await run(process.argv.slice(2), process, stop));
