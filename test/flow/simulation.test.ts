// The two halves of version 2, joined by a link that drops, repeats and reorders in both directions.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { afterEach, expect, test, vi } from 'vitest';
import { decodeControl } from '../../src/codec/control.js';
import { BusError } from '../../src/errors.js';
import { Paths } from '../../src/flow/path.js';
import { RepairingReceiver } from '../../src/flow/repairing-receiver.js';
import { RepairingSender } from '../../src/flow/repairing-sender.js';
import { range } from '../support/streams.js';

const STEPS_PER_TICK = 20;
const MAX_PAYLOAD = 600;
const silent = () => new BusError('PEER_LOST', 'silence');

afterEach(() => vi.restoreAllMocks());

function seeded(seed) {
  let state = seed * 2654435761 + 1;
  return () => ((state = (Math.imul(state, 1664525) + 1013904223) >>> 0) >>> 8) / 2 ** 24;
}

function createLink(random, { drop, repeat, delay }) {
  let due = [];
  const link = {
    faulty: true,
    step: 0,
    send(deliver, message) {
      const copies = !link.faulty ? 1 : random() < drop ? 0 : random() < repeat ? 2 : 1;
      for (let copy = 0; copy < copies; copy++) {
        const late = link.faulty && random() < delay ? Math.floor(random() * 8) : 0;
        due.push({ at: link.step + 1 + late, deliver, message: Buffer.from(message) });
      }
    },
    advance() {
      link.step++;
      const arrived = due.filter(({ at }) => at <= link.step);
      due = due.filter(({ at }) => at > link.step);
      for (const { deliver, message } of arrived) deliver(message);
    },
  };
  return link;
}

function createFlow(link, paths, windowBytes, rows) {
  const flow = {
    rows,
    written: 0,
    unread: [],
    read: [],
    heldBytes: 0,
    closed: false,
    done: false,
    errors: [],
  };
  const take = (text) => (flow.unread.push(text), (flow.heldBytes += text.length + 64));
  const receiverPort = {
    sink: {
      inMap: false,
      element: (_name, buffer, start, end) => take(buffer.toString('utf8', start, end)),
      get heldBytes() {
        return flow.heldBytes;
      },
    },
    ended: false,
    accept: (record) =>
      record.kind === 'close' ? (flow.closed = true) : take(String(Buffer.from(record.data))),
    notify: (_subject, message) => link.send((bytes) => flow.sender.control(decodeControl(bytes)), message),
    noteProgress() {},
    fail: (error) => flow.errors.push(error),
  };
  const terms = { instance: 'abcdefghijkl', windowBytes, largestBytes: 1 << 20, silent };
  flow.receiver = new RepairingReceiver(receiverPort, {
    ...terms,
    wire: 'leading',
    subject: 'back',
    id: 'id',
  });
  flow.sender = new RepairingSender(
    {
      network: { connected: true, maxPayload: MAX_PAYLOAD },
      publish: (message) => link.send((bytes) => flow.receiver.receive(bytes), message),
      onRoom() {},
      onSent() {},
      onDone: () => (flow.sender.shut(), (flow.done = true)),
      onBroken: (error) => flow.errors.push(error),
      onLeft() {},
    },
    { ...terms, paths, peer: 'peer', onRepair: () => link.repairs++ },
  );
  return flow;
}

function produce(flow) {
  const { sender, rows } = flow;
  while (flow.written < rows.length && !sender.full) {
    const data = rows[flow.written++];
    if (flow.written === 1) sender.section({ kind: 'array', type: '', path: [], name: '', data });
    else sender.element(undefined, data);
    if (flow.written === rows.length) sender.close();
  }
}

function consume(flow, count) {
  for (const text of flow.unread.splice(0, count)) {
    flow.read.push(text);
    flow.heldBytes -= text.length + 64;
    flow.receiver.release();
  }
}

test.each(range(60))(
  'seed %i: a prefix at all times, within the window, and whole in the end',
  async (seed) => {
    const random = seeded(seed);
    const link = Object.assign(
      createLink(random, { drop: random() * 0.4, repeat: random() * 0.3, delay: random() * 0.5 }),
      { repairs: 0 },
    );
    vi.spyOn(performance, 'now').mockImplementation(() => link.step * 25);
    const windowBytes = 1024 << Math.floor(random() * 5);
    const longest = 2000;
    const paths = new Paths();
    const flows = range(3).map(() => {
      const rows = range(150).map((index) => `${index}`.padEnd(random() < 0.05 ? longest : 20, '.'));
      return createFlow(link, paths, windowBytes, rows);
    });
    // The faults last for less than the silence after which a peer is lost.
    const faultySteps = 8 * STEPS_PER_TICK;

    while (flows.some((flow) => !flow.done || flow.unread.length > 0) && link.step < 3000) {
      link.faulty = link.step < faultySteps;
      flows.forEach(produce);
      if (link.step % 4 === 0) await nextTurn();
      link.advance();
      for (const flow of flows) {
        const cost = (rows) => rows.reduce((sum, text) => sum + text.length + 64, 0);
        const before = flow.read.length;
        consume(flow, Math.floor(random() * 4));
        if (flow.read.slice(before).some((text, index) => text !== flow.rows[before + index]))
          expect.fail('not a prefix');
        if (cost(flow.rows.slice(flow.read.length, flow.written)) > windowBytes + 2 * (longest + MAX_PAYLOAD))
          expect.fail('the producer is more than a window ahead');
        if (link.step % STEPS_PER_TICK !== 0 || flow.done) continue;
        flow.sender.tick(true);
        flow.receiver.tick(true);
      }
    }
    expect(flows.flatMap((flow) => flow.errors)).toEqual([]);
    for (const flow of flows) expect([flow.read, flow.closed, flow.done]).toEqual([flow.rows, true, true]);
    expect(link.repairs).toBeGreaterThan(0);
  },
);
