// gRPC needs no broker, and carries rows as protobuf, its own format.
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import * as grpc from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { BLOB, ECHO_BYTES, makeRow, type Contender } from '../speed/contender.js';
import { flowing, rowFeeds } from './node-streams.js';

interface Bytes {
  data: Uint8Array;
}

const definition = loadSync(fileURLToPath(new URL('bench.proto', import.meta.url)), { defaults: true });
const Bench = grpc.loadPackageDefinition(definition).Bench as grpc.ServiceClientConstructor;
const OPTIONS = { 'grpc.enable_channelz': 0, 'grpc.enable_retries': 0, 'grpc.enable_http_proxy': 0 };

function feed<T>(make: (id: number) => T): grpc.handleServerStreamingCall<{ count: number }, T> {
  return async (call) => {
    for (let id = 0; id < call.request.count; id++) if (!call.write(make(id))) await once(call, 'drain');
    call.end();
  };
}

export default {
  async serve() {
    const server = new grpc.Server(OPTIONS);
    const Echo: grpc.handleUnaryCall<Bytes, Bytes> = (call, done) => done(null, call.request);
    server.addService(Bench.service, { Echo, Rows: feed(makeRow), Blobs: feed(() => ({ data: BLOB })) });
    const port = await promisify(server.bindAsync.bind(server))(
      '127.0.0.1:0',
      grpc.ServerCredentials.createInsecure(),
    );
    return `127.0.0.1:${port}`;
  },
  async connect(address) {
    const client = new Bench(address, grpc.credentials.createInsecure(), OPTIONS);
    const echo = promisify<Bytes, Bytes>(client.Echo.bind(client));
    const blobs = flowing<Bytes>((count) => client.Blobs({ count }));
    return {
      echo: async () => (await echo({ data: ECHO_BYTES })).data,
      ...rowFeeds((count) => client.Rows({ count })),
      blobs: (count, onBlob) => blobs(count, ({ data }) => onBlob(data)),
    };
  },
} satisfies Contender;
