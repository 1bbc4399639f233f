/** Queues start as a copy of this. Once one has lived long, V8 would put every `[]` of theirs in old memory. */
const NO_ITEMS: readonly undefined[] = [undefined].slice(1);

/** A queue whose `shift` takes constant time at any length, unlike an array's. */
export class Fifo<T> {
  #items: (T | undefined)[] = NO_ITEMS.slice();
  #head = 0;

  get length(): number {
    return this.#items.length - this.#head;
  }

  push(item: T): void {
    this.#items.push(item);
  }

  peek(): T | undefined {
    return this.#items[this.#head];
  }

  shift(): T | undefined {
    const items = this.#items;
    if (this.#head === items.length) return undefined;
    const item = items[this.#head];
    items[this.#head++] = undefined;
    if (this.#head >= 1024 && this.#head * 2 >= items.length) {
      this.#items = items.slice(this.#head);
      this.#head = 0;
    }
    return item;
  }

  clear(): void {
    this.#items = NO_ITEMS.slice();
    this.#head = 0;
  }
}
