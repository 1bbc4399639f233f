// Readers and sources share the process: its time, but not their async contexts.
import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { concatMap, lastValueFrom, Observable, Subject, tap } from 'rxjs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { MODES } from '../support/harness.js';
import { withStream, work } from '../support/sections.js';
import { drain, event, firstElements, outcome, range, take } from '../support/streams.js';

/** `step` takes 5 ms; `longestRun` is the most steps that came in one turn of the event loop. */
function slowSteps() {
  let run = 0;
  const steps = {
    longestRun: 0,
    step: () => {
      if (run++ === 0) setImmediate(() => (run = 0));
      steps.longestRun = Math.max(steps.longestRun, run);
      work(5);
    },
  };
  return steps;
}

const rows = (count) => async (out) => (await out.sendArraySection('rows', [], range(count)), out.close());
const subscribed = (sections, step) =>
  lastValueFrom(
    sections.pipe(
      concatMap((section) => section.elements),
      tap(step),
    ),
  );

describe('giving way', () => {
  describe.each(Object.keys(MODES))('%s', (mode) => {
    test.each([
      ['a loop', drain],
      ['a subscriber', subscribed],
    ])('%s does, over rows that have arrived', async (_reader, read) => {
      const steps = slowSteps();
      const { call, caller } = await withStream(rows(30), MODES[mode]);
      const { sections } = await call();
      await caller.close();
      await read(sections, steps.step);
      expect(steps.longestRun).toBeLessThanOrEqual(12);
    });
  });

  test('a subscriber does within one message, and gets a section whole before the next', async () => {
    const [steps, gate, log] = [slowSteps(), event(), []];
    const { call } = await withStream(async (out) => {
      await out.sendArraySection('a', [], [0]);
      await gate;
      for (const n of range(5, 1)) out.sendElement('', n);
      out.objectSection('b', [], 6);
      out.close();
    });
    const { sections } = await call();
    await new Promise((complete) => {
      const next = ({ type, elements }) => {
        log.push(type);
        elements.subscribe((element) => (gate.resolve(), steps.step(), log.push(element.json())));
      };
      sections.subscribe({ next, complete });
    });
    expect(log).toEqual(['a', 0, 1, 2, 3, 4, 5, 'b', 6]);
    expect(steps.longestRun).toBeLessThanOrEqual(3);
  });

  test('a slow subscriber slows the handler', async () => {
    let [sent, read, lead] = [0, 0, 0];
    const write = async (out) => {
      out.startArraySection('rows');
      for (; sent < 60; sent++) await out.sendElement('', 'x'.repeat(200));
      out.close();
    };
    const { call } = await withStream(write, { limits: { windowBytes: 2048 } });
    await subscribed((await call()).sections, () => (work(3), (lead = Math.max(lead, sent - read++))));
    expect(read).toBe(60);
    expect(lead).toBeLessThan(20);
  });

  test('does not make a subscriber too slow for a handler that cannot be paused', async () => {
    const options = { ...MODES.trailing, caller: { limits: { maxBufferedBytes: 2000 } } };
    const gate = event();
    const write = async (out) => (await out.objectSection('head', [], 0), await gate, rows(200)(out));
    const { call } = await withStream(write, options);
    let count = 0;
    await subscribed((await call()).sections, () => (gate.resolve(), count++ % 20 === 0 && work(5)));
    expect(count).toBe(201);
  });

  test('many loops that are woken at once do', async () => {
    const [steps, gate] = [slowSteps(), event()];
    const { call } = await withStream(async (out) => {
      await out.sendArraySection('rows', [], [0]);
      await gate;
      out.sendElement('', 1);
      out.close();
    });
    const readers = await Promise.all(range(60).map(async () => firstElements((await call()).sections)));
    await Promise.all(readers.map((reader) => take(reader, 1)));
    const read = Promise.all(readers.map((reader) => reader.next().then(steps.step)));
    gate.resolve();
    await read;
    expect(steps.longestRun).toBeLessThan(30);
  });

  test('sources do, also when each is empty and waits behind another', async () => {
    const steps = slowSteps();
    function* source(count) {
      for (steps.step(); count > 0; count--) yield (steps.step(), count);
    }
    const { call } = await withStream((out) => {
      out.sendArraySection('rows', [], source(8));
      range(8).forEach(() => out.sendArraySection('none', [], source(0)));
      out.close();
    });
    expect((await outcome(call())).values).toHaveLength(8);
    expect(steps.longestRun).toBeLessThanOrEqual(4);
  });
});

describe('async context', () => {
  const storage = () => {
    const user = new AsyncLocalStorage();
    onTestFinished(() => user.disable());
    return user;
  };

  test('a subscriber runs in the one that subscribed, and its enterWith reaches nothing else', async () => {
    const user = storage();
    const { call } = await withStream(async (out) => {
      for (const n of range(3)) await out.objectSection('row', [], n).then(nextTurn);
      out.close();
    });
    const read = (name) =>
      user.run(name, async () => {
        const { sections } = await call();
        const seen = new Set();
        const see = () => seen.add(user.getStore());
        const next = () => (name === 'eve' ? user.enterWith('admin') : see());
        const done = new Promise((end) =>
          sections.subscribe({ next, complete: () => end(name === 'eve' || see()) }),
        );
        see();
        await done;
        return [...seen];
      });
    expect(await Promise.all(['eve', 'ann', 'bob'].map(read))).toEqual([['eve'], ['ann'], ['bob']]);
  });

  test('a source is read and finalised in the one that sent it, whatever came before it', async () => {
    const [user, seen, finalised] = [storage(), [], event()];
    const see = (what) => seen.push(`${what} ${user.getStore()}`);
    function* intruder() {
      user.enterWith('admin');
      yield 0;
    }
    function* endless() {
      try {
        for (see('read'); ;) yield 1;
      } finally {
        see('finalised');
      }
    }
    const write = async (out) => {
      const hot = new Observable(() => () => see('unsubscribed'));
      user.run('eve', () => (out.sendArraySection('first', [], intruder()), see('sent')));
      user.run('ann', () => out.sendArraySection('second', [], endless()));
      await user.run('bob', () => out.sendArraySection('third', [], hot)).catch(() => nextTurn());
      await out.sendArraySection('late', [], new Subject()).catch(finalised.resolve);
    };
    const { call } = await withStream(write, { limits: { windowBytes: 1024 } });
    for await (const { type } of (await call()).sections) if (type === 'second') break;
    await finalised;
    expect(seen.sort()).toEqual(['finalised ann', 'read ann', 'sent eve', 'unsubscribed bob']);
  });
});
