import { createMemoryConnection } from '../../src/testing.js';

/**
 * An in-memory broker whose peers can fail one by one. `link()` gives a peer's connection.
 * Set `loses(subject, data)` to drop messages, whoever sends them.
 */
export function openNetwork(options?) {
  const broker = createMemoryConnection(options);
  const network = {
    loses: () => false,
    link() {
      const wanted = new Map();
      let isUp = true;
      return {
        ...broker,
        publish(subject, data, more) {
          if (isUp && !network.loses(subject, data) && isUp) broker.publish(subject, data, more);
        },
        subscribe(subject, terms) {
          const entry = { subject, terms };
          wanted.set(entry, isUp ? broker.subscribe(subject, terms) : undefined);
          const end = (how) => () => {
            const subscription = wanted.get(entry);
            wanted.delete(entry);
            return subscription?.[how]() ?? Promise.resolve();
          };
          return { unsubscribe: end('unsubscribe'), drain: end('drain') };
        },
        /** To the others, the peer has died. It does not notice. */
        cut() {
          isUp = false;
          for (const subscription of wanted.values()) subscription?.unsubscribe();
        },
        mend() {
          isUp = true;
          for (const entry of wanted.keys()) wanted.set(entry, broker.subscribe(entry.subject, entry.terms));
        },
      };
    },
  };
  return network;
}
