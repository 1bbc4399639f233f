// The behaviour of contracts is one suite. Here it runs again, through a gateway.
import { describe } from 'vitest';
import { transport } from './support.js';

transport.isHttp = true;

describe.each(['calls', 'streams', 'delivery', 'middleware', 'lines', 'resuming', 'tables'])(
  'over HTTP: %s',
  (suite) => import(`./${suite}.test.ts`),
);
