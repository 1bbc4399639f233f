// A library on top of the package, compiled with the flags of `tsc --init`. It is never run.
// Each export has an inferred type, which its declaration file must be able to name.
import type { DescService } from '@bufbuild/protobuf';
import * as ibus from 'ibus-nats';
import * as codec from 'ibus-nats/codec';
import * as contract from 'ibus-nats/contract';
import * as http from 'ibus-nats/http';
import * as nrpc from 'ibus-nats/nrpc';
import * as otel from 'ibus-nats/otel';
import * as postman from 'ibus-nats/postman';
import * as testing from 'ibus-nats/testing';
import { z } from 'zod';

/** A function's parameters and result, or an object's members, so that the type of each must be named. */
type Parts<T> = T extends (...given: infer Given) => infer Result
  ? [Given, Awaited<Result>]
  : { [Key in keyof T]: T[Key] };
declare function partsOf<T>(): { [Key in keyof T]: Parts<NonNullable<T[Key]>> };

export const functions = [
  partsOf<Pick<typeof ibus, 'createBus' | 'parseAck' | 'readServiceError'>>(),
  partsOf<typeof codec>(),
  partsOf<typeof http>(),
  partsOf<typeof otel>(),
  partsOf<typeof postman>(),
  partsOf<typeof testing>(),
] as const;

export const members = [
  partsOf<Omit<ibus.Bus, symbol>>(),
  partsOf<ibus.BusOptions>(),
  partsOf<ibus.ServeOptions>(),
  partsOf<ibus.Sender>(),
  partsOf<ibus.ResultSender>(),
  partsOf<ibus.ServiceGroup>(),
  partsOf<ibus.ServiceMessage>(),
  partsOf<ibus.ServiceStats>(),
  partsOf<ibus.Connection>(),
  partsOf<http.GatewayOptions>(),
  partsOf<postman.PostmanOptions>(),
] as const;

export const packetIn = (packet: codec.Packet) => (packet.kind === 'close' ? undefined : packet);
export const nrpcOptions = (options: nrpc.NrpcServeOptions) => ({ ...options });
export const nrpcClient = <Of extends DescService>(bus: ibus.Bus, service: Of) =>
  nrpc.createNrpcClient(bus, service);

const { createClient, createHttpClient, defineContract, serveContract, stream, typed, unary } = contract;
const Order = z.object({ id: z.int(), at: z.string() });

const listOf = <Item extends z.ZodType>(item: Item) => stream({ item });
export const pageOf = <Row extends z.ZodType>(row: Row) =>
  unary({ output: z.object({ rows: z.array(row) }) });
export const feedOf = <Item,>() => stream({ item: typed<Item>() });
export const orders = defineContract({
  queue: 'orders',
  methods: {
    all: listOf(Order),
    page: pageOf(Order),
    feed: feedOf<{ id: number }>(),
    list: stream({ item: Order, cursor: (order) => [order.at, order.id], meta: { role: 'staff' } }),
    attach: unary({ input: z.string(), upload: true, errors: { FULL: { status: 409, data: Order } } }),
  },
});

export const { all, page, feed, list, attach } = createHttpClient(orders, { url: '/api' });
export const clientOf = <Of extends contract.Contract>(bus: ibus.Bus, of: Of) => createClient(bus, of);
export const serve = (bus: ibus.Bus, handlers: contract.Handlers<typeof orders>) =>
  serveContract(bus, orders, { handlers });
export const anyMethods = (of: contract.Contract) => of.methods;
export const anyErrors = (method: contract.ContractMethod) => method.errors;
export const patiently = (options: contract.MethodOptions) => ({ ...options, timeout: 60_000 });
export const copyOf = (ctx: contract.MethodContext) => ({ ...ctx });
export const fullness = (error: unknown) =>
  contract.isDeclaredError(error, orders.methods.attach, 'FULL') ? error : undefined;

// Generic helpers keep their types.
for await (const order of all()) order.id satisfies number;
for await (const order of feed()) order.id satisfies number;
(await page()).rows satisfies { id: number }[];
// @ts-expect-error An upload is still required.
await attach('a.pdf', { upload: undefined });
// @ts-expect-error nRPC has no retries.
({ retry: 'safe' }) satisfies nrpc.NrpcCallOptions;

/** The optional members of `Options` that do not take `undefined`. */
type Strict<Options> = {
  [Key in keyof Options]-?: object extends Pick<Options, Key>
    ? Record<Key, undefined> extends Pick<Options, Key>
      ? never
      : Key
    : never;
}[keyof Options];
declare function strictMembersOf<All extends unknown[]>(): { [At in keyof All]: Strict<All[At]> }[number];

type Last<Of extends (...given: never[]) => unknown> =
  Required<Parameters<Of>> extends [...unknown[], infer Options] ? Options : never;

strictMembersOf<
  [
    ibus.BusOptions,
    NonNullable<ibus.BusOptions['limits']>,
    ibus.ConnectionOptions,
    ibus.CallOptions,
    ibus.RequestInput,
    ibus.ServeOptions,
    ibus.BalanceOptions,
    ibus.StopOptions,
    ibus.ServiceConfig,
    ibus.EndpointOptions,
    ibus.RespondOptions,
    Last<ibus.Sender['sendResponse']>,
    Last<ibus.Sender['stream']>,
    Last<ibus.ServiceGroup['addGroup']>,
    Last<typeof defineContract>,
    Last<typeof unary>,
    Last<typeof stream>,
    contract.ClientOptions,
    contract.HttpClientOptions,
    contract.MethodOptions,
    contract.ServeContractOptions<typeof orders>,
    http.GatewayOptions,
    NonNullable<http.GatewayOptions['cors']>,
    http.FetchHandlerOptions,
    nrpc.NrpcClientOptions,
    nrpc.NrpcCallOptions,
    nrpc.NrpcServeOptions,
    nrpc.PollOptions,
    otel.InstrumentOptions,
    postman.PostmanOptions,
    NonNullable<postman.PostmanOptions['expose']>,
    Last<typeof testing.createMemoryConnection>,
  ]
>() satisfies never;
