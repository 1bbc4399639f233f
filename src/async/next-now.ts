// It imports nothing, so a web page can load it, and all installed copies share its symbol.

export const NEXT_NOW = Symbol.for('ibus-nats.nextNow');

/** An iterator that can give what it has already without a promise, which costs more than a short item. */
export interface EagerIterator<T> extends AsyncIterator<T> {
  [NEXT_NOW]?(): IteratorResult<T> | undefined;
}

export function nextOf<T>(iterator: EagerIterator<T>): IteratorResult<T> | Promise<IteratorResult<T>> {
  return iterator[NEXT_NOW]?.() ?? iterator.next();
}
