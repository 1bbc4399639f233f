// connect-es on HTTP/2 with binary protobuf, as its documentation sets up a Node server and client.
import { once } from 'node:events';
import { createServer } from 'node:http2';
import type { AddressInfo } from 'node:net';
import { createClient } from '@connectrpc/connect';
import { connectNodeAdapter, createConnectTransport } from '@connectrpc/connect-node';
import { BLOB, ECHO_BYTES, generate, makeRow, pulling, type Contender } from '../speed/contender.js';
import { Bench } from './bench_pb.js';

export default {
  async serve() {
    const handler = connectNodeAdapter({
      // As for all the others: on loopback, compression only costs.
      acceptCompression: [],
      routes: (router) =>
        router.service(Bench, {
          echo: (request) => request,
          rows: ({ count }) => generate(count, makeRow),
          blobs: ({ count }) => generate(count, () => ({ data: BLOB })),
        }),
    });
    const server = createServer(handler).listen(0, '127.0.0.1');
    await once(server, 'listening');
    return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  },
  async connect(baseUrl) {
    const client = createClient(Bench, createConnectTransport({ baseUrl, httpVersion: '2' }));
    const rows = pulling((count) => client.rows({ count }));
    const blobs = pulling((count) => client.blobs({ count }));
    return {
      echo: async () => (await client.echo({ data: ECHO_BYTES })).data,
      rows,
      pulledRows: rows,
      blobs: (count, onBlob) => blobs(count, ({ data }) => onBlob(data)),
    };
  },
} satisfies Contender;
