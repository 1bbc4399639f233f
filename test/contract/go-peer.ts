// A peer that behaves as Go's airs-ibusnats does. It shares only the codec with the code under test.
import { randomUUID } from 'node:crypto';
import { decodePacket, decodeRequest, encodePacket, encodeRequest } from '../../src/codec/index.js';
import { range } from '../support/streams.js';

const ACK_TIMEOUT_MS = 10_000;
const GO_ON = 0;

/** Bytes go as they are, and anything else as JSON. */
const dataOf = (value) => (value instanceof Uint8Array ? value : JSON.stringify(value));

/** Go's sender. On the leading wire each element waits for its acknowledgement, and a failure is final. */
function senderOf(connection, wire, replyTo) {
  const publish = (packet) => connection.publish(replyTo, encodePacket(wire, packet));
  const acks = [];
  let inbox, header, onAck, failure;

  function openInbox() {
    inbox = `_INBOX.${randomUUID()}`;
    const callback = (_error, { data }) => {
      acks.push(data[0] === GO_ON ? undefined : 'no consumer');
      onAck?.();
    };
    connection.subscribe(inbox, { callback });
    publish({ kind: 'inbox', subject: inbox });
  }

  async function awaitAck() {
    let timer;
    if (acks.length === 0)
      await new Promise((resolve) => (timer = setTimeout((onAck = resolve), ACK_TIMEOUT_MS)));
    clearTimeout(timer);
    return acks.length > 0 ? acks.shift() : 'timeout expired';
  }

  /** Resolves with the text of its error, if it has one. */
  async function sendElement(value) {
    if (failure) return failure;
    if (wire === 'leading' && !inbox) openInbox();
    publish({ kind: 'element', ...header, data: dataOf(value) });
    header = undefined;
    if (inbox) failure = await awaitAck();
    return failure;
  }

  return {
    sendElement,
    startArraySection: (type, path = []) => void (header = { kind: 'array', type, path, name: '' }),
    objectSection(type, path, value) {
      header = { kind: 'object', type, path, name: '' };
      return sendElement(value);
    },
    close: (error = '') => void (failure ?? publish({ kind: 'close', error })),
    respond: (statusCode, data = '') => publish({ kind: 'response', statusCode, contentType: '', data }),
  };
}

/**
 * Serves the four partitions of queue `q`, one request at a time each, and never takes up the extension.
 * Returns the list of requests that reach `handler(request, sender)`.
 */
export function serveLikeGo(connection, wire, handler) {
  const requests = [];
  for (const subject of range(4).map((partition) => `q${partition}`)) {
    let turn = Promise.resolve();
    const callback = (_error, { data, reply }) => {
      const request = decodeRequest(data.slice());
      turn = turn.then(() => {
        requests.push(request);
        return handler(request, senderOf(connection, wire, reply));
      });
    };
    connection.subscribe(subject, { queue: subject, callback });
  }
  return requests;
}

/** Resolves with a response's `status` and `body`, or with a stream's `sections` and the text of its close. */
export function callLikeGo(connection, wire, { wsid = 0, ...request }) {
  const reply = `_INBOX.${randomUUID()}`;
  const partitionNumber = Number(BigInt(wsid) % 4n);
  const sections = [];
  let inbox;
  return new Promise((resolve) => {
    function callback(_error, { data }) {
      const packet = decodePacket(wire, data);
      if (packet.kind === 'inbox') return void (inbox = packet.subject);
      if (packet.kind === 'close') return resolve({ sections, error: packet.error });
      const value = packet.data.length > 0 ? JSON.parse(Buffer.from(packet.data).toString()) : undefined;
      if (packet.kind === 'response') return resolve({ status: packet.statusCode, body: value });
      if (packet.kind !== 'element') sections.push({ type: packet.type, path: packet.path, values: [] });
      sections.at(-1).values.push(value);
      if (inbox) connection.publish(inbox, Uint8Array.of(GO_ON));
    }
    connection.subscribe(reply, { callback });
    const data = encodeRequest({ queueId: 'q', method: 'POST', wsid, partitionNumber, ...request });
    connection.publish(`q${partitionNumber}`, data, { reply });
  });
}
