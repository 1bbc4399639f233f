const MIN_DELETES_PER_COPY = 256;

/**
 * A map for entries that come and go at a high rate. In V8 a `Map` links each table it outgrows to
 * the next; once one is in the old generation, that chain keeps every later entry alive through the
 * young collections, which costs a busy bus a third of its speed. A fresh copy ends the chain.
 */
export class ChurnMap<K, V> {
  #map = new Map<K, V>();
  #deletes = 0;

  get size(): number {
    return this.#map.size;
  }

  get(key: K): V | undefined {
    return this.#map.get(key);
  }

  set(key: K, value: V): void {
    // After a lull the table is old. Were it to keep a whole burst alive, V8 would allocate all later calls as old.
    if (this.#map.size === 0) this.#map = new Map();
    this.#map.set(key, value);
  }

  delete(key: K): boolean {
    if (!this.#map.delete(key)) return false;
    if (++this.#deletes > MIN_DELETES_PER_COPY + this.#map.size * 4) {
      this.#deletes = 0;
      this.#map = new Map(this.#map);
    }
    return true;
  }

  /** A copy, oldest first, so that entries may come and go while it is walked. */
  list(): V[] {
    return [...this.#map.values()];
  }
}
