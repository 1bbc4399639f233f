export type { Connection } from './transport/connection.js';
export { createMemoryConnection, type MemoryConnection } from './transport/memory-connection.js';
