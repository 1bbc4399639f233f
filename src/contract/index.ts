export type { Bus } from '../bus/bus.js';
export type { QueueService } from '../bus/serving/serve.js';
export type { UploadSource } from '../codec/request.js';
export type { HeadersInput } from '../bus/headers.js';
export { BusError, StatusError, type BusErrorCode } from '../errors.js';
export type { Stream } from '../sections/section.js';
export type { Retry } from '../transport/call-options.js';
export { batch, type Batch } from './batch.js';
export type {
  Client,
  ClientContext,
  ClientOptions,
  HeadersSource,
  MethodOptions,
  RetryEvent,
} from './calling/client-types.js';
export { createClient } from './calling/client.js';
export { checkpoint, type Checkpoint } from './checkpoint.js';
export { defineContract, type Contract } from './contract.js';
export type { Cursor } from './cursor-types.js';
export { createHttpClient, type HttpClientOptions } from './http/client.js';
export { stream, unary, type ContractMethod, type StreamMethod, type UnaryMethod } from './method.js';
export type { Middleware } from './middleware.js';
export { isDeclaredError, RpcError, type DeclaredError } from './rpc-error.js';
export {
  bytes,
  typed,
  type Bytes,
  type Received,
  type Schema,
  type SchemaIssue,
  type Sent,
} from './schema.js';
export { serveContract } from './serving/serve-contract.js';
export type { Handlers, MethodContext, ServeContractOptions, ServerContext } from './serving/server-types.js';
