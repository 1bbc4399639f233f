import { decodeClaim, decodeControl, decodeUploadReceipt, isUploadReceipt } from '../codec/control.js';
import { AnswerExplainer, describeControl, preview } from '../codec/explain.js';
import { isFrame } from '../codec/frame.js';
import type { Wire } from '../codec/packet.js';
import { decodeRequestAndOffer } from '../codec/request-decoder.js';
import { decodePacket } from '../codec/wire.js';
import { malformed, messageOf } from '../errors.js';
import { jsonWithData } from './json-lines.js';

/** What a message may mean, in words and as a line of JSON. */
export interface Reading {
  readonly lines: string[];
  readonly json: string;
}

/** Reads the messages of one exchange. Bytes do not say which wire they are on, so it keeps all that fit. */
export class MessageReader {
  #readers: WireReader[];

  constructor(wires: readonly Wire[], inMap: boolean) {
    this.#readers = wires.map((wire) => new WireReader(wire, inMap));
  }

  /** Throws `MALFORMED` if no wire fits. */
  read(bytes: Uint8Array): Reading[] {
    const text = new TextDecoder().decode(bytes).trim();
    if (text.startsWith('{') && text.endsWith('}')) return [readRequest(bytes)];
    if (/^\["[\w-]+",\[/.test(text) && text.endsWith(']]')) return [readClaim(bytes)];
    const readings: Reading[] = [];
    const faults: string[] = [];
    this.#readers = this.#readers.filter((reader) => {
      try {
        readings.push(reader.read(bytes));
        return true;
      } catch (error) {
        faults.push(`as ${reader.wire}: ${messageOf(error)}`);
        return false;
      }
    });
    if (readings.length === 0) throw malformed(`cannot decode ${preview(bytes, 40)}; ${faults.join('; ')}`);
    return readings;
  }
}

class WireReader {
  readonly wire: Wire;
  readonly #explainer: AnswerExplainer;
  #inMap: boolean;

  constructor(wire: Wire, inMap: boolean) {
    this.wire = wire;
    this.#explainer = new AnswerExplainer(wire, inMap);
    this.#inMap = inMap;
  }

  read(bytes: Uint8Array): Reading {
    const { wire } = this;
    const [title, ...records] = this.#explainer.explain(bytes);
    const lines = [`${wire}: ${title}`, ...records];
    if (isUploadReceipt(wire, bytes))
      return { lines, json: JSON.stringify({ wire, kind: 'upload-receipt', ...decodeUploadReceipt(bytes) }) };
    if (isFrame(wire, bytes)) {
      const frame = { wire, kind: 'frame', title, records: records.map((line) => line.trim()) };
      return { lines, json: JSON.stringify(frame) };
    }
    const packet = decodePacket(wire, bytes, this.#inMap);
    if ('path' in packet) this.#inMap = packet.kind === 'map';
    if (!('data' in packet)) return { lines, json: JSON.stringify({ wire, ...packet }) };
    const { data, ...fields } = packet;
    return { lines, json: jsonWithData({ wire, ...fields }, data) };
  }
}

function readRequest(bytes: Uint8Array): Reading {
  const { request, offer } = decodeRequestAndOffer(bytes);
  const { method, queueId, partitionNumber, wsid, resource, header, query, attachments, extra, body } =
    request;
  const details = { header, query, attachments, extra, offer };
  const lines = [
    `request ${method} ${JSON.stringify(resource)} to queue ${JSON.stringify(queueId)} partition ${partitionNumber}, wsid ${wsid}`,
    ...Object.entries(details)
      .filter(([, members = {}]) => Object.keys(members).length > 0)
      .map(([name, members]) => `  ${name}: ${JSON.stringify(members)}`),
    ...(body.length === 0 ? [] : [`  body: ${preview(body)}`]),
  ];
  const fields = {
    kind: 'request',
    method,
    queueId,
    partitionNumber,
    wsid: String(wsid),
    resource,
    ...details,
  };
  return { lines, json: jsonWithData(fields, body) };
}

function readClaim(bytes: Uint8Array): Reading {
  const claim = decodeClaim(bytes);
  const [held, unknown] = [claim.held, claim.unknown].map((ids) => JSON.stringify(ids));
  const line = `reply to a probe: ${claim.instance} has exchanges ${held}, and does not know ${unknown}`;
  return { lines: [line], json: JSON.stringify({ kind: 'claim', ...claim }) };
}

/** The frames of an upload go to the same subjects. */
export function readControl(bytes: Uint8Array, frames: MessageReader): Reading {
  if (isFrame('leading', bytes)) return frames.read(bytes)[0] as Reading;
  const control = decodeControl(bytes);
  if (!control)
    throw malformed(
      `${preview(bytes, 40)} is neither a credit nor a cancellation, nor another control message`,
    );
  return { lines: [describeControl(control)], json: JSON.stringify(control) };
}
