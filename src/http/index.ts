export { createFetchHandler, type FetchHandler, type FetchHandlerOptions } from './fetch/handler.js';
export { createGateway, type Gateway } from './node/gateway.js';
export type { GatewayOptions } from './options.js';
export type { GatewayTarget } from './visit/target.js';
