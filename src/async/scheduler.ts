// One time budget for every loop of ours that runs user code. Such a loop awaits only settled
// promises, so it would keep sockets and heartbeats waiting; a budget for each would add up to the same.
import { performance } from 'node:perf_hooks';
import { Fifo } from './fifo.js';
import { READY } from './promises.js';
import { afterAllMicrotasks, afterMicrotasks, nextTurn } from './turns.js';

/** What the loops may take together in one turn of the event loop. */
const SLICE_MS = 4;
/**
 * A call beside a stream waits for a slice on each side, so for a while after each call, loops that
 * have given way are woken for less. Not for ever: it costs the stream a tenth of its speed.
 */
const SHORT_SLICE_MS = 0.3;
const SHORT_SLICES = 32;
/** Loops that wait take turns within a slice, but no shorter ones than this. */
const MIN_SHARE_MS = 0.25;
/** Handlers are started for this long, so that a new request does not queue behind every stream. */
const ARRIVALS_MS = 50;

const waiting = new Fifo<() => void>();
let sliceOpen = false;
let sliceStart = 0;
let sliceMs = SLICE_MS;
let shortSlicesLeft = 0;
let shareEnd = 0;
let wakeDue = false;
/** Set while loops are being woken. */
let afterWaking: (() => void)[] | undefined;

/** Whether a loop has to give way before its next step. The clock is read each time: any step may turn slow. */
export function timeIsUp(): boolean {
  if (sliceOpen) return performance.now() >= shareEnd;
  openSlice(SLICE_MS);
  return false;
}

/** Like `timeIsUp`, for starting a handler. */
export function timeIsLongUp(): boolean {
  return timeIsUp() && performance.now() >= sliceStart + ARRIVALS_MS;
}

/** A call has just been made or has come in, so more are likely. */
export function expectCalls(): void {
  shortSlicesLeft = SHORT_SLICES;
}

/** Runs `resume` once those that waited longer have had their share. It must not throw, and its async context is arbitrary. */
export function giveWay(resume: () => void): void {
  waiting.push(resume);
  if (wakeDue) return;
  wakeDue = true;
  nextTurn(startWaking);
}

/** What a loop awaits after each step: `READY` while there is time. */
export function pace(): Promise<void> {
  return timeIsUp() ? new Promise(giveWay) : READY;
}

/** Like `afterMicrotasks`, but also after the other loops that are woken in this slice, so that they share one write. */
export function afterWork(step: () => void): void {
  if (afterWaking) afterWaking.push(step);
  else afterMicrotasks(step);
}

function openSlice(ms: number): void {
  if (!sliceOpen) nextTurn(closeSlice);
  sliceOpen = true;
  sliceStart = performance.now();
  sliceMs = ms;
  shareEnd = sliceStart + sliceMs;
}

function closeSlice(): void {
  sliceOpen = false;
}

function startWaking(): void {
  openSlice(shortSlicesLeft-- > 0 ? SHORT_SLICE_MS : SLICE_MS);
  afterWaking = [];
  wakeOne();
}

function wakeOne(): void {
  shareEnd = performance.now() + Math.max(sliceMs / waiting.length, MIN_SHARE_MS);
  // The woken loop spends its share in microtasks.
  afterAllMicrotasks(wakeNext);
  waiting.shift()?.();
}

function wakeNext(): void {
  if (waiting.length > 0 && performance.now() < sliceStart + sliceMs) return wakeOne();
  afterWaking?.forEach((step) => afterMicrotasks(step));
  afterWaking = undefined;
  if (waiting.length === 0) wakeDue = false;
  else nextTurn(startWaking);
}
