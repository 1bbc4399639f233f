import type { Request } from '../../codec/request.js';

/** Roughly what the objects of a waiting request weigh. */
const REQUEST_WEIGHT = 1024;
/** A member or item of three bytes in JSON can be an object of sixty on the heap. */
const VALUE_WEIGHT = 32;
/** The weight of a shorter request is near enough, whatever its shape. */
const SHORT_BYTES = 256;
const VALUE_MARKS = [...Buffer.from('{[,')];
/** Lines no longer than this hold too little to be worth a copy. */
const SHORT_LINE = 128;

/** What the request JSON in `data` weighs once it is decoded. */
export function weightOf(data: Uint8Array): number {
  let weight = REQUEST_WEIGHT + data.length;
  if (data.length <= SHORT_BYTES) return weight;
  for (const mark of VALUE_MARKS)
    for (let at = data.indexOf(mark); at >= 0; at = data.indexOf(mark, at + 1)) weight += VALUE_WEIGHT;
  return weight;
}

/** A small body lies in a slab of Node's buffer pool, all of which it would keep alive as it waits. */
export function shedSharedMemory(request: { body: Request['body'] }, backlog: number): void {
  const { body } = request;
  if (backlog > SHORT_LINE && body.length * 2 < body.buffer.byteLength) request.body = body.slice();
}
