// Version 2 of the extension, byte for byte. Each side is played against the other's recorded messages.
import { readFileSync } from 'node:fs';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { createMemoryConnection } from '../../src/testing.js';
import recorded from '../fixtures/extension-v2.json' with { type: 'json' };
import { callOf, describeMessage, MAX_PAYLOAD, OPTIONS, PROGRAMS } from '../support/conversations.js';
import { openBus } from '../support/harness.js';
import { event, unhex } from '../support/streams.js';

// Every instance, requester and upload gets the same name, and no time passes.
vi.mock('../../src/transport/subjects.js', async (original) => ({
  ...(await original()),
  uniqueToken: () => 'abcdefghijkl',
}));
beforeEach(() => {
  const clock = vi.spyOn(performance, 'now').mockReturnValue(1);
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  return () => (vi.useRealTimers(), clock.mockRestore());
});

/** A bus whose peer says each of its recorded messages once the bus has said as many as it had by then. */
async function playedAgainst(role, messages) {
  const broker = createMemoryConnection({ maxPayload: MAX_PAYLOAD });
  const [said, over] = [[], event()];
  let [next, heard] = [0, 0];
  function play() {
    for (; next < messages.length; next++) {
      const { from, lost, subject, reply, hex } = messages[next];
      if (from === role && heard === said.length) return;
      if (from === role) heard++;
      else if (!lost) broker.publish(subject, unhex(hex), { reply });
    }
    over.resolve(said);
  }
  const publish = (...message) => (said.push(describeMessage(...message)), play());
  return { bus: await openBus({ connection: { ...broker, publish }, ...OPTIONS }), play, over };
}

describe.each(recorded.conversations)('$name', ({ name, messages, result }) => {
  const saidBy = (role) =>
    messages
      .filter(({ from }) => from === role)
      .map(({ subject, reply, retry, hex }) => ({ subject, reply, retry, hex }));

  test('our requester says the same, and reads the same', async () => {
    const { bus, over } = await playedAgainst('caller', messages);
    expect(await callOf(bus, PROGRAMS[name])).toEqual(result);
    expect(await over).toEqual(saidBy('caller'));
  });

  test('our handler says the same', async () => {
    const { bus, play, over } = await playedAgainst('handler', messages);
    await bus.serve({ queue: 'q', handler: PROGRAMS[name].handler });
    play();
    expect(await over).toEqual(saidBy('handler'));
    await bus.close();
    expect(bus.errors).toEqual([]);
  });
});

test('the messages in the docs are recorded ones', () => {
  const page = readFileSync(new URL('../../docs/wire.md', import.meta.url), 'utf8');
  const shown = [...page.matchAll(/^(?:caller|handler) +(.*)$/gm)].map(([, hex]) => hex.replaceAll(' ', ''));
  expect(shown.length).toBeGreaterThan(2);
  expect(recorded.conversations.flatMap(({ messages }) => messages.map(({ hex }) => hex))).toEqual(
    expect.arrayContaining(shown),
  );
});
