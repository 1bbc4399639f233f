import { createBus } from 'ibus-nats';
import {
  batch,
  createClient,
  defineContract,
  serveContract,
  stream,
  typed,
  unary,
  type Schema,
} from 'ibus-nats/contract';
import {
  ECHO_TEXT,
  generate,
  makeRow,
  makeWideRow,
  pages,
  pulling,
  QUEUE_PREFIX,
  type Contender,
  type Row,
  type WideRow,
} from '../contender.js';

interface Schemas {
  text: Schema<string, string>;
  count: Schema<number, number>;
  row: Schema<Row, Row>;
  wideRow: Schema<WideRow, WideRow>;
}

async function* batches<T>(count: number, make: (id: number) => T) {
  for (const page of pages(count, make)) yield batch(page);
}

export function contractContender(queue: string, { text, count, row, wideRow }: Schemas): Contender {
  const rows = stream({ input: count, item: row, cursor: ({ id }) => id });
  const wideRows = stream({ input: count, item: wideRow, cursor: ({ id }) => id });
  const methods = {
    echo: unary({ input: text, output: text }),
    call: unary({ input: text, output: text, idempotent: true }),
    rows,
    batchedRows: rows,
    wideRows,
    wideBatches: wideRows,
  };
  const contract = defineContract({ queue: QUEUE_PREFIX + queue, methods });
  return {
    async serve(servers) {
      await serveContract(await createBus({ servers, queues: contract.queues }), contract, {
        handlers: {
          echo: (input) => input,
          call: (input) => input,
          rows: (input) => generate(input, makeRow),
          batchedRows: (input) => batches(input, makeRow),
          wideRows: (input) => generate(input, makeWideRow),
          wideBatches: (input) => batches(input, makeWideRow),
        },
      });
      return servers;
    },
    async connect(servers) {
      const client = createClient(await createBus({ servers, queues: contract.queues }), contract);
      return {
        echo: () => client.echo(ECHO_TEXT),
        call: () => client.call(ECHO_TEXT),
        rows: (input, onRow) => client.rows(input).forEach(onRow),
        pulledRows: pulling((input) => client.rows(input)),
        batchedRows: (input, onRow) => client.batchedRows(input).forEach(onRow),
        wideRows: (input, onRow) => client.wideRows(input).forEach(onRow),
        wideBatches: (input, onRow) => client.wideBatches(input).forEach(onRow),
      };
    },
  };
}

export default contractContender('typed', { text: typed(), count: typed(), row: typed(), wideRow: typed() });
