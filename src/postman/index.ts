export type { Bus } from '../bus/bus.js';
export type { RequestHandler } from '../bus/handler.js';
export type { StopOptions } from '../service/service.js';
export type { PostmanOptions, PostmanOrigin } from './options.js';
export { createPostman, type Postman } from './postman.js';
