// The process of an HTTP gateway.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { BusError, createBus } from 'ibus-nats';
import { createGateway } from 'ibus-nats/http';
import { expose } from '../support/worker.js';
import { ledger } from './contract.js';
import { watched } from './pause-contract.js';
import { busOptions } from './script.js';

const bus = await createBus({
  ...busOptions(process.argv[2]),
  // Lost services and connections are the point here, and the callers judge what comes of them.
  onError: (error) => void (error instanceof BusError || console.error(error)),
});
const server = createServer(createGateway(bus, { contracts: [ledger, watched] }));
await once(server.listen(0, '127.0.0.1'), 'listening');

const procedures = { port: () => (server.address() as AddressInfo).port };
export type Gateway = typeof procedures;
expose(procedures);
