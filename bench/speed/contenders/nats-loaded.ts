// A control for large elements: the bare client in processes that load this library and never use it.
import 'ibus-nats';
import type { Contender } from '../contender.js';
import { bareContender } from './nats.js';

const bare = bareContender('loaded');

export default {
  serve: (servers) => bare.serve(servers),
  connect: async (servers) => ({ blobs: (await bare.connect(servers)).blobs }),
} satisfies Contender;
