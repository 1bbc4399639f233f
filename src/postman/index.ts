export type { PostmanOptions, PostmanOrigin } from './options.js';
export { createPostman, type Postman } from './postman.js';
