export type { PostmanOptions } from './options.js';
export { createPostman, type Postman } from './postman.js';
