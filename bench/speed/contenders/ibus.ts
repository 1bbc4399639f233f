import { createBus, type Bus, type Element, type RequestHandler, type Section, type Stream } from 'ibus-nats';
import { concatMap } from 'rxjs';
import {
  BLOB,
  ECHO_BYTES,
  makeRow,
  makeWideRow,
  pages,
  QUEUE_PREFIX,
  type Contender,
  type Feed,
  type Row,
  type WideRow,
} from '../contender.js';

export const handler: RequestHandler = async (_ctx, sender, request) => {
  const { resource } = request;
  if (resource === 'echo') return sender.sendResponse({ statusCode: 200, data: request.body });
  if (request.upload) {
    let bytes = 0;
    for await (const chunk of request.upload) bytes += chunk.length;
    return sender.sendJson(bytes);
  }
  const count = Number(request.wsid);
  const out = sender.sendParallelResponse2();
  out.startArraySection(resource);
  if (resource === 'rows') for (let id = 0; id < count; id++) await out.sendElement('', makeRow(id));
  else if (resource === 'wide') for (let id = 0; id < count; id++) await out.sendElement('', makeWideRow(id));
  else if (resource === 'pages') for (const page of pages(count, makeRow)) await out.sendElements(page);
  else if (resource === 'wide pages')
    for (const page of pages(count, makeWideRow)) await out.sendElements(page);
  else if (resource === 'blobs') for (let id = 0; id < count; id++) await out.sendElement('', BLOB);
  else for (let id = 0; id < count; id++) await out.objectSection('row', [], makeRow(id));
  out.close();
};

async function open(bus: Bus, queueId: string, resource: string, count: number): Promise<Stream<Section>> {
  const { response, sections } = await bus.sendRequest2({ queueId, resource, wsid: count }, 60_000);
  if (response) throw new Error(`expected a stream, not status ${response.statusCode}`);
  return sections;
}

export function observe<T>(
  bus: Bus,
  queueId: string,
  resource: string,
  read: (element: Element) => T,
): Feed<T> {
  return async (count, onItem) => {
    const sections = await open(bus, queueId, resource, count);
    await sections.pipe(concatMap((section) => section.elements)).forEach((element) => onItem(read(element)));
  };
}

export function ibusContender(name: string, extended: boolean): Contender {
  const queue = QUEUE_PREFIX + name;
  const options = { queues: { [queue]: 1 }, extended };
  return {
    async serve(servers) {
      await (await createBus({ ...options, servers })).serve({ queue, handler });
      return servers;
    },
    async connect(servers) {
      const bus = await createBus({ ...options, servers });
      const upload = async (count: number): Promise<number> =>
        (
          await bus.sendRequest2({ queueId: queue, upload: Array(count).fill(BLOB) }, 60_000)
        ).response?.json() ?? 0;
      return {
        ...(extended && {
          upload,
          batchedRows: observe(bus, queue, 'pages', (element) => element.json<Row>()),
          wideRows: observe(bus, queue, 'wide', (element) => element.json<WideRow>()),
          wideBatches: observe(bus, queue, 'wide pages', (element) => element.json<WideRow>()),
        }),
        echo: async () =>
          (await bus.sendRequest2({ queueId: queue, resource: 'echo', body: ECHO_BYTES })).response?.data ??
          '',
        rows: observe(bus, queue, 'rows', (element) => element.json<Row>()),
        blobs: observe(bus, queue, 'blobs', (element) => element.data),
        async pulledRows(count, onRow) {
          for await (const section of await open(bus, queue, 'rows', count)) {
            for await (const element of section.elements) onRow(element.json());
          }
        },
      };
    },
  };
}

export default ibusContender('ibus', true);
