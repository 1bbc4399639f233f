// The client alone: `request` for an echo, and one message a row with an empty one for the end.
import { connect, createInbox, type Msg, type NatsConnection } from 'nats';
import {
  BLOB,
  ECHO_BYTES,
  ECHO_TEXT,
  makeRow,
  makeWideRow,
  type Contender,
  type Feed,
  type Row,
  type WideRow,
} from '../contender.js';

/** Flushes about every megabyte, lest the client's buffer grow without bound. */
async function publishPaced(
  connection: NatsConnection,
  count: number,
  flushEvery: number,
  publish: (id: number) => void,
): Promise<void> {
  let flushed: Promise<void> | undefined;
  for (let id = 0; id < count; id++) {
    publish(id);
    if (id % flushEvery !== flushEvery - 1) continue;
    await flushed;
    flushed = connection.flush();
  }
}

function serveFeed(
  connection: NatsConnection,
  subject: string,
  flushEvery: number,
  make: (id: number) => Uint8Array | string,
): void {
  const send = async (request: Msg): Promise<void> => {
    await publishPaced(connection, Number(request.string()), flushEvery, (id) => request.respond(make(id)));
    request.respond();
  };
  connection.subscribe(subject, { queue: 'bare', callback: (_error, request) => void send(request) });
}

/** One wildcard inbox for all streams, which is quicker than a subscription for each. */
function feeds(connection: NatsConnection): <T>(subject: string, read: (message: Msg) => T) => Feed<T> {
  const inbox = createInbox();
  const readers = new Map<string, (message: Msg) => void>();
  let serial = 0;
  connection.subscribe(`${inbox}.*`, {
    callback: (_error, message) => readers.get(message.subject)?.(message),
  });
  return (subject, read) => (count, onItem) =>
    new Promise((resolve) => {
      const reply = `${inbox}.${serial++}`;
      readers.set(reply, (message) => {
        if (message.data.length > 0) return onItem(read(message));
        readers.delete(reply);
        resolve();
      });
      connection.publish(subject, String(count), { reply });
    });
}

export default {
  async serve(servers) {
    const connection = await connect({ servers });
    connection.subscribe('bare.echo', {
      queue: 'bare',
      callback: (_error, request) => request.respond(request.data),
    });
    connection.subscribe('bare.call', {
      queue: 'bare',
      callback: (_error, request) => request.respond(JSON.stringify(request.json())),
    });
    serveFeed(connection, 'bare.rows', 4096, (id) => JSON.stringify(makeRow(id)));
    serveFeed(connection, 'bare.wide', 2048, (id) => JSON.stringify(makeWideRow(id)));
    serveFeed(connection, 'bare.blobs', 8, () => BLOB);
    let uploaded = 0;
    connection.subscribe('bare.upload', {
      callback(_error, message) {
        uploaded += message.data.length;
        if (message.respond(String(uploaded))) uploaded = 0;
      },
    });
    await connection.flush();
    return servers;
  },
  async connect(servers) {
    const connection = await connect({ servers, noAsyncTraces: true });
    const feed = feeds(connection);
    const rows = feed('bare.rows', (message) => message.json<Row>());
    const wideRows = feed('bare.wide', (message) => message.json<WideRow>());
    return {
      echo: async () => (await connection.request('bare.echo', ECHO_BYTES, { timeout: 10_000 })).data,
      call: async () =>
        (await connection.request('bare.call', JSON.stringify(ECHO_TEXT), { timeout: 10_000 })).json(),
      rows,
      wideRows,
      // It has no batches, so ours are compared with its quickest way.
      batchedRows: rows,
      wideBatches: wideRows,
      async upload(count) {
        await publishPaced(connection, count, 8, () => connection.publish('bare.upload', BLOB));
        return Number((await connection.request('bare.upload', '', { timeout: 60_000 })).string());
      },
      blobs: feed('bare.blobs', (message) => message.data),
      async pulledRows(count, onRow) {
        const reply = createInbox();
        const messages = connection.subscribe(reply);
        connection.publish('bare.rows', String(count), { reply });
        for await (const message of messages) {
          if (message.data.length === 0) break;
          onRow(message.json());
        }
      },
    };
  },
} satisfies Contender;
