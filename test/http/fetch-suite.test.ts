// The gateway's suites once more, on `createFetchHandler` behind Hono's server for Node.
import { describe } from 'vitest';
import { adapter } from '../support/http.js';

adapter.isFetch = true;

const SUITES = [
  'gateway',
  'contracts',
  'streams',
  'files',
  'connections',
  'http2',
  'trust',
  'declared',
  'mutations',
  'openapi',
  'clients',
  'downloads',
  'places',
];

describe.each(SUITES)('%s', (name) => import(`./${name}.test.ts`));
