import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { CONNECTION_KINDS, MODES, openPair } from '../support/harness.js';
import { aborted, drain, event, outcome, range, streaming } from '../support/streams.js';

const delay = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

describe.each(Object.keys(MODES))('the in-memory connection under fake timers, %s', (mode) => {
  const pair = async (handler) =>
    openPair(await CONNECTION_KINDS.memory(), handler, { ...MODES[mode], limits: { windowBytes: 4096 } });

  test('streams and closes while the clock stands still', async () => {
    const { call, caller, host } = await pair(streaming(() => range(1000)));
    expect(await outcome(call())).toEqual({ values: range(1000) });
    await Promise.all([caller.close(), host.close()]);
  });

  test('a handler that waits on the clock answers once it is advanced', async () => {
    const { call } = await pair(
      streaming(async function* () {
        for (const value of range(3)) yield await delay(8000).then(() => value);
      }),
    );
    const result = outcome(call({}, 25_000));
    await vi.advanceTimersByTimeAsync(24_001);
    expect(await result).toEqual({ values: range(3) });
  });

  test('a timeout passes on the fake clock, and not before', async () => {
    const { call } = await pair(() => {});
    const failed = vi.fn();
    call({}, 60_000).catch(failed);
    await vi.advanceTimersByTimeAsync(59_999);
    expect(failed).not.toHaveBeenCalled();
    await vi.advanceTimersByTimeAsync(2);
    expect(failed).toHaveBeenCalledWith(expect.objectContaining({ code: 'TIMEOUT' }));
  });

  test.each(['advanceTimersByTime', 'advanceTimersByTimeAsync'])(
    'with %s, a quiet stream times out and is not taken for lost',
    async (advance) => {
      const { call } = await pair((_ctx, sender) => sender.sendParallelResponse2().objectSection('a', [], 1));
      const { sections } = await call({}, 60_000);
      await vi[advance](60_000);
      expect(await drain(sections)).toMatchObject({ values: [1], error: { code: 'TIMEOUT' } });
    },
  );

  test('the grace period of a stop passes on the fake clock', async () => {
    const started = event();
    const { call, service } = await pair((ctx) => (started.resolve(), aborted(ctx.signal)));
    const result = call({}, Infinity);
    await started;
    const stopped = service.stop({ graceMs: 20_000 });
    await vi.advanceTimersByTimeAsync(20_001);
    await stopped;
    expect((await result).response.statusCode).toBe(503);
  });
});
