import { buffer } from 'node:stream/consumers';
import { bytes, stream, unary } from '../../src/contract/index.js';
import { StatusError } from '../../src/index.js';
import { openContractGateway } from './http.js';

export const NAME = 'Отчёт März 報告.pdf';
export const MODIFIED = 'Sun, 01 Mar 2026 12:00:00 GMT';

const PIECE_BYTES = 65_536;
const METHODS = { store: unary({ upload: true }), file: stream({ item: bytes, idempotent: true }) };

/**
 * A gateway whose service keeps one file, and a list of the headers that it was asked with.
 * The handler honours `Range` unless its input is "whole", and overlooks every condition.
 */
export async function openFiles(server, options = {}) {
  const requests = [];
  let [kept, version] = [undefined, 0];
  const put = (data, type = 'application/pdf', name = NAME) =>
    void (kept = { data, type, name, tag: `"${++version}"` });

  function* file(input, { headers, responseHeaders }) {
    requests.push(headers);
    if (!kept) throw new StatusError(404, 'no such file');
    const { data, type, name, tag } = kept;
    const own = {
      'Content-Type': type,
      'Content-Disposition': `attachment; filename="report.pdf"; filename*=UTF-8''${encodeURIComponent(name)}`,
      'Cache-Control': 'no-cache',
      'Last-Modified': MODIFIED,
      ETag: tag,
    };
    for (const [key, value] of Object.entries(own)) responseHeaders.set(key, value);
    const asked = input === 'whole' ? undefined : /^bytes=(\d+)-$/.exec(headers.get('range'))?.[1];
    const start = Number(asked ?? 0);
    if (asked && start >= data.length) {
      responseHeaders.set('Content-Range', `bytes */${data.length}`);
      throw new StatusError(416, 'the file is shorter');
    }
    if (asked) responseHeaders.set('Content-Range', `bytes ${start}-${data.length - 1}/${data.length}`);
    responseHeaders.set('Content-Length', String(data.length - start));
    for (let at = start; at < data.length; at += PIECE_BYTES) yield data.subarray(at, at + PIECE_BYTES);
  }

  async function store({ name, type }, { upload }) {
    put(await buffer(upload), type, name);
    return kept.data.length;
  }

  const opened = await openContractGateway(
    server,
    METHODS,
    { file, store },
    { maxUploadBytes: Infinity, ...options },
  );
  return { ...opened, put, requests };
}
