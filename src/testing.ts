export { createMemoryConnection, type MemoryConnection } from './transport/memory-connection.js';
