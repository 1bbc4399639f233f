export type { Bus } from '../bus/bus.js';
export type { Method } from '../codec/request.js';
export type { Contract } from '../contract/contract.js';
export type { StopOptions } from '../service/service.js';
export { createFetchHandler, type FetchHandler, type FetchHandlerOptions } from './fetch/handler.js';
export { createGateway, type Gateway } from './node/gateway.js';
export type { GatewayOptions } from './options.js';
export type { GatewayTarget } from './visit/target.js';
