export type { Source } from './async/source-pump.js';
export type { BalanceOptions } from './balance/options.js';
export type { Bus } from './bus/bus.js';
export { createBus } from './bus/create-bus.js';
export type { HandlerContext, RequestHandler, Sender } from './bus/handler.js';
export type { HeadersInput } from './bus/headers.js';
export type { BusOptions, Limits } from './bus/options.js';
export type { Response, Result } from './bus/result.js';
export type { QueueService, ServeOptions } from './bus/serving/serve.js';
export type { ExchangeEvent } from './bus/tracing.js';
export type { Wire } from './codec/packet.js';
export type { Method, Request, RequestInput, UploadSource } from './codec/request.js';
export { BusError, StatusError, type BusErrorCode, type ErrorOrigin } from './errors.js';
export type { ResultSender } from './sections/result-sender.js';
export type { Element, Section, Stream } from './sections/section.js';
export { formatAck, parseAck, type Ack } from './service/ack.js';
export { jsonEndpoint } from './service/json-api.js';
export type { EndpointInfo, EndpointStats, ServiceInfo, ServiceStats } from './service/reports.js';
export { readServiceError, type ServiceError } from './service/service-error.js';
export type {
  EndpointHandler,
  EndpointOptions,
  RespondOptions,
  Service,
  ServiceConfig,
  ServiceGroup,
  ServiceMessage,
  StopOptions,
} from './service/service.js';
export type { CallOptions, Retry } from './transport/call-options.js';
export type { ConnectionOptions } from './transport/connect.js';
export type { Connection, ConnectionState, Message, MessageHeaders } from './transport/connection.js';
