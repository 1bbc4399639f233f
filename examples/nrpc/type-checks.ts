// What the compiler infers from library.proto. Nothing here runs: `tsc` fails if a line is untrue.
import type { Stream } from 'ibus-nats';
import type { createNrpcClient, NrpcClient, NrpcMethods, NrpcServer } from 'ibus-nats/nrpc';
import type { Observable } from 'rxjs';
import type { Book, Catalog, Query } from './gen/library_pb.js';

type Check<Claim extends true> = Claim;
type Same<A, B> = [A, B] extends [B, A] ? (0 extends 1 & A ? false : true) : false;
type Fits<A, B> = [A] extends [B] ? true : false;
type Refused<A, B> = [A] extends [B] ? false : true;

type Service = typeof Catalog;
type Plain = ReturnType<typeof createNrpcClient<Service>>;
type Exact = NrpcClient<Service, ['search']>;
type Methods = NrpcMethods<Service, ['search']>;

export type ClientChecks = [
  Check<Same<keyof Plain, 'findBook' | 'search' | 'ping' | 'donate' | 'arrivals'>>,
  // The `stream` keyword and the message types decide, where they can.
  Check<Same<ReturnType<Plain['search']>, Stream<Book>>>,
  Check<Same<ReturnType<Plain['arrivals']>, Stream<Book>>>,
  Check<Same<ReturnType<Plain['donate']>, Promise<void>>>,
  Check<Same<ReturnType<Plain['findBook']>, Promise<Book> & Stream<Book>>>,
  // The `streamed` option decides the rest.
  Check<Same<ReturnType<Exact['findBook']>, Promise<Book>>>,
  Check<Same<ReturnType<Exact['findBook']['poll']>, Stream<Book>>>,
  Check<Same<ReturnType<NrpcClient<Service, ['findBook']>['findBook']>, Stream<Book>>>,
  // Only a `Void` request may be left out.
  Check<Fits<[], Parameters<Exact['ping']>>>,
  Check<Refused<[], Parameters<Exact['findBook']>>>,
  Check<Fits<[{ text: string }, 500], Parameters<Exact['findBook']>>>,
  Check<Refused<[{ text: number }], Parameters<Exact['findBook']>>>,
];

export type ServerChecks = [
  Check<Same<keyof Methods, 'findBook' | 'search' | 'ping' | 'donate'>>,
  Check<Same<keyof NrpcServer<Service>['publish'], 'arrivals'>>,
  Check<Same<Parameters<NonNullable<Methods['findBook']>>[0], Query>>,
  Check<Fits<{ findBook(): Promise<{ title: string }>; ping(): void }, Methods>>,
  Check<Refused<{ findBook(): { title: number } }, Methods>>,
  Check<Refused<{ findBook(): void }, Methods>>,
  Check<Refused<{ findBook(): AsyncIterable<Book> }, Methods>>,
  Check<Fits<{ search(): AsyncIterable<{ title: string }> }, Methods>>,
  Check<Fits<{ search(): Observable<Book> }, Methods>>,
  Check<Refused<{ search(): Book }, Methods>>,
];
