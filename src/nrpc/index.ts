export { createNrpcClient } from './client.js';
export type { NrpcCallOptions, NrpcClient, NrpcClientOptions } from './client-types.js';
export { NrpcError } from './nrpc-error.js';
export { serveNrpc } from './serve.js';
export type { NrpcContext, NrpcMethods, NrpcServeOptions, NrpcServer } from './server-types.js';
export type { NrpcCallEvent } from './tracing.js';
