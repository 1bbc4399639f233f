import { Buffer } from 'node:buffer';
import { Fifo } from '../async/fifo.js';

/** Smaller buffers are not worth keeping. */
const LARGE_BYTES = 4 * 1024;

/**
 * Reuses the memory of one stream's large frames, whose allocation costs more than filling them.
 * The client reads a published buffer at a time of its own choosing, so a frame is only known to
 * be done with once the requester has credited it.
 */
export class FrameMemory {
  #sent: Fifo<{ memory: ArrayBufferLike; total: number }> | undefined;
  #spare: ArrayBufferLike[] = [];

  /** A buffer of at least this size. A large one has its memory to itself. */
  allocate(size: number): Buffer {
    if (size <= LARGE_BYTES) return Buffer.allocUnsafe(size);
    const spare = this.#spare.pop();
    return spare && spare.byteLength >= size ? Buffer.from(spare) : Buffer.allocUnsafeSlow(size);
  }

  /** @param total The cost sent so far, to which this frame has added. */
  sent(frame: Uint8Array, total: number): void {
    if (frame.length > LARGE_BYTES) (this.#sent ??= new Fifo()).push({ memory: frame.buffer, total });
  }

  credited(total: number): void {
    const sent = this.#sent;
    while (sent?.length && sent.peek()!.total <= total) this.#spare.push(sent.shift()!.memory);
  }

  /** Leaves the frames sent so far to the garbage collector. */
  forgetSent(): void {
    this.#sent = undefined;
  }

  /** So that a stream that has gone quiet holds nothing. */
  dropSpare(): void {
    this.#spare = [];
  }
}
