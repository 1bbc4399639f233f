// oRPC on Node's HTTP server with its fetch link, as its getting-started guide has them. Nothing is validated.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { createORPCClient } from '@orpc/client';
import { RPCLink } from '@orpc/client/fetch';
import { os, type, type RouterClient } from '@orpc/server';
import { RPCHandler } from '@orpc/server/node';
import { ECHO_TEXT, generate, makeRow, makeWideRow, pulling, type Contender } from '../speed/contender.js';

const counted = os.input(type<number>());
const router = {
  echo: os.input(type<string>()).handler(({ input }) => input),
  rows: counted.handler(({ input }) => generate(input, makeRow)),
  wideRows: counted.handler(({ input }) => generate(input, makeWideRow)),
};

export default {
  async serve() {
    const handler = new RPCHandler(router);
    const server = createServer((request, response) => void handler.handle(request, response));
    // Its sockets rest while the others are measured.
    server.keepAliveTimeout = 0;
    await once(server.listen(0, '127.0.0.1'), 'listening');
    return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  },
  async connect(url) {
    const client: RouterClient<typeof router> = createORPCClient(new RPCLink({ url }));
    const rows = pulling((count) => client.rows(count));
    return {
      echo: () => client.echo(ECHO_TEXT),
      rows,
      pulledRows: rows,
      wideRows: pulling((count) => client.wideRows(count)),
    };
  },
} satisfies Contender;
