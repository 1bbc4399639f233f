import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { BusError } from '../../src/errors.js';
import { ByteReader } from '../../src/codec/byte-reader.js';
import { decodeControl, encodeControl } from '../../src/codec/control.js';
import { FrameReader, readRecord } from '../../src/codec/frame-reader.js';
import { FrameWriter } from '../../src/codec/frame-writer.js';
import { decodePacket, decodeRequest, encodePacket, encodeRequest } from '../../src/codec/index.js';
import { decodeRequestAndOffer } from '../../src/codec/request-decoder.js';

fc.configureGlobal({ seed: 20261220, numRuns: 300 });

/** Text of exactly a boundary size in UTF-8, with characters of every width and often a BOM first. */
const label = (max = 255) =>
  fc
    .tuple(
      fc.constantFrom(0, 1, 2, 3, 127, 128, max - 1, max),
      fc.array(fc.constantFrom('\ufeff', 'é', '☕', '😀', '\ufffd', '\0')),
    )
    .map(([size, characters]) => {
      let text = '';
      for (const character of characters) if (Buffer.byteLength(text + character) <= size) text += character;
      return text + 'a'.repeat(size - Buffer.byteLength(text));
    });
const data = fc
  .constantFrom(0, 1, 2, 254, 255, 256, 257, 1000)
  .chain((size) => fc.uint8Array({ minLength: size, maxLength: size }));
const path = fc.oneof(
  fc.array(label(), { maxLength: 3 }),
  label().map((part) => Array(255).fill(part)),
);
const record = (fields) => fc.record(fields, { noNullPrototype: true });
const section = fc.oneof(
  record({ kind: fc.constant('map'), type: label(), path, name: label(), data }),
  record({ kind: fc.constantFrom('array', 'object'), type: label(), path, name: fc.constant(''), data }),
);
const element = fc.oneof(
  record({ kind: fc.constant('element'), data }),
  record({ kind: fc.constant('element'), name: label(), data }),
);
const response = record({
  kind: fc.constant('response'),
  statusCode: fc.nat(65535),
  contentType: label(254),
  data,
});
const packet = fc.oneof(section, element, response, record({ kind: fc.constant('close'), error: label() }));

function expectValueOrMalformed(decode) {
  try {
    return decode();
  } catch (error) {
    expect(error).toBeInstanceOf(BusError);
    expect(error.code).toBe('MALFORMED');
  }
}

describe.each(['trailing', 'leading'] as const)('packets of the %s wire', (wire) => {
  test('decode is the inverse of encode, at any offset into a buffer', () => {
    fc.assert(
      fc.property(packet, fc.nat(9), (original, offset) => {
        const padded = Buffer.concat([
          Buffer.alloc(offset, 9),
          encodePacket(wire, original),
          Buffer.alloc(3, 9),
        ]);
        const bytes = new Uint8Array(padded).subarray(offset, -3);
        expect(decodePacket(wire, bytes, 'name' in original)).toEqual(original);
      }),
    );
  });

  test('truncated or random bytes are MALFORMED, or decode to the packet that has those bytes', () => {
    const truncated = fc.tuple(packet, fc.nat(600), fc.boolean()).map(([original, size, fromEnd]) => {
      const bytes = encodePacket(wire, original);
      return fromEnd ? bytes.subarray(size) : bytes.subarray(0, size);
    });
    const random = fc.oneof(fc.uint8Array(), fc.uint8Array({ max: 6 }));
    fc.assert(
      fc.property(fc.oneof(truncated, random), fc.boolean(), (bytes, inMap) => {
        const decoded = expectValueOrMalformed(() => decodePacket(wire, bytes, inMap));
        // Error texts and subjects are read leniently, and a content type of 255 bytes is only read.
        if (!decoded?.data || Buffer.byteLength(decoded.contentType ?? '') === 255) return;
        expect(Buffer.compare(encodePacket(wire, decoded), bytes)).toBe(0);
      }),
      { numRuns: 2000 },
    );
  });

  const map = { kind: 'map', type: '', path: [], name: '', data: '' };
  test.each([
    [{ ...map, type: 'é'.repeat(128) }, /section type has 256 UTF-8 bytes/],
    [{ ...map, name: 'n'.repeat(256) }, /element name has 256/],
    [{ ...map, path: ['p'.repeat(256)] }, /path part has 256/],
    [{ ...map, path: Array(256).fill('') }, /256 parts/],
    [{ ...map, path: 'a/b' }, /must be an array/],
    [{ ...map, type: '\ud800' }, /surrogate/],
    [{ kind: 'response', statusCode: 200, contentType: 'c'.repeat(255), data: '' }, /limit is 254/],
    [{ kind: 'response', statusCode: 65536, contentType: '', data: '' }, /statusCode/],
    [{ kind: 'response', statusCode: 200, contentType: '', data: {} }, /Uint8Array or a string/],
  ])('refuses what the wire cannot carry (%#)', (bad, message) => {
    expect(() => encodePacket(wire, bad)).toThrow(
      expect.objectContaining({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(message) }),
    );
  });

  test('reads a content type of 255 bytes', () => {
    const body = [255, ...Buffer.alloc(255, 'c'), 200, 0];
    const bytes = Uint8Array.from(wire === 'leading' ? [0, ...body] : [...body, 0]);
    expect(decodePacket(wire, bytes)).toMatchObject({ contentType: 'c'.repeat(255), statusCode: 200 });
  });
});

describe('requests', () => {
  const decode = (json) => decodeRequest(Buffer.from(json));
  const text = fc.oneof(
    fc.string({ unit: 'binary' }),
    fc.constantFrom('__proto__', '"WSID":1', '\ufeffx', '\\'),
  );
  const dictionary = (value) => fc.array(fc.tuple(text, value)).map(Object.fromEntries);

  test('decode is the inverse of encode', () => {
    const request = record({
      queueId: text,
      wsid: fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
      partitionNumber: fc.nat(),
      method: fc.constantFrom('GET', 'POST', 'PUT', 'PATCH', 'DELETE'),
      resource: text,
      header: dictionary(fc.array(text)),
      query: dictionary(fc.array(text)),
      body: data,
      attachments: dictionary(text),
      extra: dictionary(fc.oneof(text, fc.constant({ WSID: 1e30 }))),
    });
    fc.assert(
      fc.property(
        request,
        (original) => void expect({ ...decodeRequest(encodeRequest(original)) }).toEqual(original),
      ),
    );
  });

  test('damaged bytes decode or are MALFORMED', () => {
    const whole = encodeRequest({
      queueId: 'q',
      wsid: 2n ** 62n,
      header: { a: 'b' },
      body: 'hello',
      attachments: { c: 'd' },
    });
    fc.assert(
      fc.property(fc.nat(whole.length - 1), fc.nat(255), fc.boolean(), (at, byte, cut) => {
        const bytes = cut ? whole.subarray(0, at) : Uint8Array.from(whole).fill(byte, at, at + 1);
        expect(['undefined', 'bigint']).toContain(
          typeof expectValueOrMalformed(() => decodeRequest(bytes))?.wsid,
        );
      }),
      { numRuns: 2000 },
    );
  });

  test.each([
    ['{"WSID":9007199254740993}', 9007199254740993n],
    ['{ "wsid"\n:\t9223372036854775807 }', 2n ** 63n - 1n],
    ['{"W\\u0053iD":-9223372036854775808}', -(2n ** 63n)],
    ['{"Resource":"\\\\","x":{"WSID":1},"WSID":9007199254740995,"y":["WSID",2]}', 9007199254740995n],
    ['{"WSID":1,"wsid":9007199254740997}', 9007199254740997n],
    ['{"WSID":null}', 0n],
  ])('keeps every digit of %s', (json, wsid) => {
    expect(decode(json).wsid).toBe(wsid);
  });

  test.each([
    '',
    '[]',
    'null',
    '{"WSID":9223372036854775808}',
    '{"WSID":1.5}',
    '{"WSID":1e30}',
    '{"WSID":"7"}',
    '{"Method":5}',
    '{"Method":"GET"}',
    '{"PartitionNumber":"1"}',
    '{"Body":"abc"}',
    '{"Body":"ab!d"}',
    '{"Header":{"a":"b"}}',
    '{"Query":{"a":[1]}}',
    '{"Attachments":[]}',
  ])('refuses %s', (json) => {
    expect(() => decode(json)).toThrow(expect.objectContaining({ code: 'MALFORMED' }));
  });

  test('text keeps a leading BOM, which json() skips', () => {
    const request = decodeRequest(encodeRequest({ queueId: 'q', body: '\ufeff{"a":1}' }));
    expect(request.text()).toBe('\ufeff{"a":1}');
    expect(request.json()).toEqual({ a: 1 });
  });

  test('takes an offer of a later version, and declines one it cannot read', () => {
    const offerIn = (value) => decodeRequestAndOffer(Buffer.from(JSON.stringify({ IbusExt: value }))).offer;
    expect(offerIn([3, 'id', 10, 20, 0, 'new'])).toEqual({
      version: 2,
      id: 'id',
      windowBytes: 10,
      largestBytes: 20,
      remainingMs: Infinity,
    });
    for (const bad of [{}, [], [0, 'id', 1, 1, 1], [1, 'a b', 1, 1, 1], [1, 'id', 0, 1, 1]])
      expect(offerIn(bad)).toBeUndefined();
  });
});

describe('frames', () => {
  function write(records, maxFrameBytes) {
    const frames = [];
    const shape = {
      instance: 'abcdefghijkl',
      windowBytes: 1 << 20,
      batchBytes: maxFrameBytes,
      maxFrameBytes,
    };
    const writer = new FrameWriter(shape, (frame) => frames.push(frame));
    for (const each of records) {
      if (each.kind === 'element') writer.element(each.name, each.data);
      else writer.write(each);
    }
    writer.flush();
    return frames;
  }

  function read(frames, inMap) {
    const records = [];
    let pieces = [];
    for (const frame of frames.map((bytes) => new FrameReader(bytes))) {
      while (frame.next()) {
        pieces.push(frame.buffer.subarray(frame.start, frame.end));
        if (frame.continued) continue;
        records.push(readRecord(frame.type, new ByteReader(Buffer.concat(pieces)), inMap(records.length)));
        pieces = [];
      }
    }
    return records;
  }

  const failure = record({
    kind: fc.constantFrom('failure', 'refusal'),
    code: fc.constantFrom('REMOTE', 'TOO_LARGE'),
    status: fc.integer({ min: 1, max: 65535 }),
    message: label(),
  });
  const records = fc.array(fc.oneof(section, element, element, response, failure), { minLength: 1 });

  test('any records come back from frames of any size, none over that size', () => {
    fc.assert(
      fc.property(records, fc.constantFrom(64, 283, 284, 285, 4096, 65536), (original, size) => {
        const frames = write(original, size);
        expect(Math.max(...frames.map((frame) => frame.length))).toBeLessThanOrEqual(size);
        expect(read(frames, (index) => 'name' in original[index])).toEqual(original);
      }),
      { numRuns: 150 },
    );
  });

  test('a damaged frame decodes or is MALFORMED', () => {
    fc.assert(
      fc.property(records, fc.nat(60), fc.nat(255), fc.boolean(), (original, at, byte, cut) => {
        const [frame] = write(original, 4096);
        const damaged = cut ? frame.subarray(0, at) : frame.fill(byte, at, at + 1);
        expect(expectValueOrMalformed(() => read([damaged], () => true)) ?? []).toBeInstanceOf(Array);
      }),
    );
  });

  test('control messages round-trip, and unknown ones are skipped', () => {
    const control = { kind: 'credit', consumed: 2 ** 50, id: 'abc' } as const;
    expect(decodeControl(encodeControl(control))).toEqual(control);
    expect(decodeControl(encodeControl(control).fill(9, 0, 1))).toBeUndefined();
    expect(decodeControl(new Uint8Array(3))).toBeUndefined();
  });
});

test('text elements keep their bytes and their cost, ASCII or not', () => {
  const text = fc.oneof(
    { weight: 20, arbitrary: fc.constantFrom(0, 1, 127, 128, 1024, 1025).map((size) => 'a'.repeat(size)) },
    { weight: 1, arbitrary: fc.constantFrom('é', 'a'.repeat(400) + '😀', '☕'.repeat(300)) },
  );
  fc.assert(
    fc.property(fc.array(text, { size: 'medium' }), fc.integer({ min: 1100, max: 9000 }), (texts, size) => {
      const seen = [];
      let cost = 0;
      const shape = { instance: 'abcdefghijkl', windowBytes: 1 << 20, batchBytes: size, maxFrameBytes: size };
      const writer = new FrameWriter(shape, (bytes, frameCost) => {
        cost += frameCost;
        for (const frame = new FrameReader(bytes); frame.next();)
          seen.push(frame.buffer.toString('utf8', frame.start, frame.end));
      });
      for (const each of texts) writer.element(undefined, each);
      writer.flush();
      expect(seen).toEqual(texts);
      expect(cost).toBe(texts.reduce((sum, each) => sum + Buffer.byteLength(each) + 64, 0));
    }),
  );
});
