// Takes the place of src/bus/internals.ts for the released tests. Their helpers use it to wait for a
// round trip to the server, which the public API can do as well.
import { createInbox } from 'nats';

export function internalsOf(bus) {
  const flush = () =>
    bus.requestJson('nobody.listens.here').catch((error) => {
      if (error.code !== 'NO_RESPONDERS') throw error;
    });
  return { context: { transport: { flush, newInbox: createInbox } } };
}
