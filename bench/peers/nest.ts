import 'reflect-metadata';
import { Controller, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClientProxyFactory, MessagePattern, Transport } from '@nestjs/microservices';
import { firstValueFrom, map, range, type Observable } from 'rxjs';
import { ECHO_TEXT, makeRow, type Contender, type Row } from '../speed/contender.js';

class Handlers {
  echo(text: string): string {
    return text;
  }

  rows(count: number): Observable<Row> {
    return range(0, count).pipe(map(makeRow));
  }
}

class App {}

// The decorators are applied by hand, so that this file needs no compiler options of its own.
for (const name of ['echo', 'rows']) {
  MessagePattern(`nest.${name}`)(
    Handlers.prototype,
    name,
    Object.getOwnPropertyDescriptor(Handlers.prototype, name)!,
  );
}
Controller()(Handlers);
Module({ controllers: [Handlers] })(App);

export default {
  async serve(url) {
    const options = { servers: [url], queue: 'nest' };
    const app = await NestFactory.createMicroservice(App, {
      transport: Transport.NATS,
      options,
      logger: false,
    });
    await app.listen();
    return url;
  },
  async connect(url) {
    const client = ClientProxyFactory.create({ transport: Transport.NATS, options: { servers: [url] } });
    await client.connect();
    return {
      echo: () => firstValueFrom(client.send<string>('nest.echo', ECHO_TEXT)),
      rows: (count, onRow) => client.send<Row>('nest.rows', count).forEach(onRow),
    };
  },
} satisfies Contender;
