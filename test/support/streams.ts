import { once } from 'node:events';
import { filter, firstValueFrom } from 'rxjs';

/** A promise with its `resolve` on it, for waiting on something that a callback sees. */
export function event<T = void>() {
  let resolve;
  const promise = new Promise<T>((settle) => (resolve = settle));
  return Object.assign(promise, { resolve: resolve as (value?: T) => void });
}

export async function aborted(signal) {
  if (!signal.aborted) await once(signal, 'abort');
  return signal.reason;
}

export function reaches(bus, state) {
  return firstValueFrom(bus.status.pipe(filter((each) => each === state)));
}

export function range(count, from = 0) {
  return Array.from({ length: count }, (_, index) => from + index);
}

export function* counting(make = (index) => index) {
  for (let index = 0; ; index++) yield make(index);
}

/** Reads every element with `for await`, and gives what came with the error that ended it, if any. */
export async function drain(sections, read = (element) => element.json()) {
  const values = [];
  try {
    for await (const section of sections)
      for await (const element of section.elements) values.push(read(element));
    return { values, error: undefined };
  } catch (error) {
    return { values, error };
  }
}

/** Like `drain`, for a call that may also fail before it has a stream. */
export function outcome(call, read?) {
  return call.then(
    ({ sections }) => drain(sections, read),
    (error) => ({ values: [], error }),
  );
}

/** The iterator over the elements of the first section. Nothing is cancelled by taking it. */
export async function firstElements(sections) {
  const { value } = await sections[Symbol.asyncIterator]().next();
  return value.elements[Symbol.asyncIterator]();
}

export async function take(iterator, count) {
  const values = [];
  while (values.length < count) values.push((await iterator.next()).value.json());
  return values;
}

/** A handler that streams `source(ctx, request)` as one array section. */
export function streaming(source) {
  return async (ctx, sender, request) => {
    const out = sender.sendParallelResponse2();
    await out.sendArraySection('rows', [], source(ctx, request));
    out.close();
  };
}

export const hex = (bytes) => Buffer.from(bytes).toString('hex');
export const unhex = (text) => new Uint8Array(Buffer.from(text, 'hex'));
