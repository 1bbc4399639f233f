import type { Command } from '../command.js';

/** In the order that the help lists them. Each is loaded when it is called, as loading is most of a short run. */
export const LOADERS = new Map<string, () => Promise<Command>>([
  ['request', async () => (await import('./request.js')).request],
  ['services', async () => (await import('./services.js')).services],
  ['stats', async () => (await import('./stats.js')).stats],
  ['partitions', async () => (await import('./partitions.js')).partitions],
  ['exchanges', async () => (await import('./exchanges.js')).exchanges],
  ['cancel', async () => (await import('./cancel.js')).cancel],
  ['drain', async () => (await import('./drain.js')).drain],
  ['decode', async () => (await import('./decode.js')).decode],
  ['gateway', async () => (await import('./gateway.js')).gateway],
  ['postman', async () => (await import('./postman.js')).postman],
]);
