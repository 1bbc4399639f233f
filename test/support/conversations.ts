// The programs whose messages test/fixtures/extension-v2.json holds.
import { readResult } from './recordings.js';
import { range } from './streams.js';

export const OPTIONS = { limits: { maxBufferedBytes: 1024 } };
export const MAX_PAYLOAD = 256;

const text = (bytes) => String(Buffer.from(bytes));
const rows = range(5).map((index) => `${index}`.repeat(150));

export const PROGRAMS = {
  'a stream with headers, and a frame that is lost': {
    handler: (_ctx, sender) =>
      sender.stream((out) => out.sendArraySection('rows', [], rows), { headers: { ETag: 'x' } }),
  },
  'a large body and an upload': {
    request: () => ({ body: 'b'.repeat(300), upload: [Buffer.from('up'), Buffer.from('load')] }),
    async handler(_ctx, sender, { body, upload }) {
      let read = `${body.length} `;
      for await (const part of upload) read += text(part);
      await sender.sendResponse({ statusCode: 200, data: read });
    },
  },
  'an upload that is not read': {
    request: () => ({ upload: [Buffer.from('up')] }),
    handler: (_ctx, sender) => sender.sendResponse({ statusCode: 403 }),
  },
  'a body that is too large': { request: () => ({ body: 'b'.repeat(1025) }), handler() {} },
  'a probe and its claim': {
    timeout: 60_000,
    handler: (_ctx, sender) => void setImmediate(() => sender.sendResponse({ statusCode: 200 })),
  },
  'a request that was not run': { handler: (_ctx, sender) => sender.refuse('busy') },
};

export async function callOf(bus, { request, timeout }) {
  const call = bus.sendRequest2({ queueId: 'q', ...request?.() }, timeout);
  const headers = await call.then(
    (result) => [...result.headers],
    () => [],
  );
  return { headers, ...(await readResult(call)) };
}

/** A published message as the fixture writes it. */
export function describeMessage(subject, data, { reply, headers } = {}) {
  return {
    subject,
    reply,
    retry: headers?.get('Ibus-Retry') || undefined,
    hex: Buffer.from(data).toString('hex'),
  };
}
