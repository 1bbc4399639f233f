import { nextOf } from '../../async/next-now.js';
import type { Element, Section, Stream } from '../../sections/section.js';
import { invalidOutput, resumeFailed, type RpcError } from '../rpc-error.js';
import { isPending } from '../schema.js';
import { CHECKPOINT_SECTION, ERROR_SECTION, readError, RESUMED } from '../wire.js';
import type { PreparedCall } from './prepared-call.js';
import type { Checkpoint, Item, Items } from './transport.js';

export interface ItemTerms {
  readonly call: PreparedCall;
  /** Whether the attempt began at a cursor, which its sections must then confirm. */
  readonly resumes: boolean;
  readonly pace: Items['pace'];
  /** The service has sent the error with which it is about to close. */
  onRefusal(refusal: RpcError): void;
}

type Step = IteratorResult<Section | Element>;

/** Reads a contract's stream out of the sections of an answer on the bus. */
export class BusItems implements Items {
  readonly pace: Items['pace'];
  readonly #terms: ItemTerms;
  readonly #sections: AsyncIterator<Section>;
  /** Those of the section that is being read. */
  #elements: AsyncIterator<Element> | undefined;
  #section: string | undefined;
  /** The step that had to be waited for. */
  #awaited: Step | undefined;
  /** The first section of elements that is not the method's. */
  #stranger: string | undefined;
  #refusal: RpcError | undefined;

  constructor(sections: Stream<Section>, terms: ItemTerms) {
    this.pace = terms.pace;
    this.#terms = terms;
    this.#sections = sections[Symbol.asyncIterator]();
  }

  next(): ReturnType<Items['next']> {
    for (;;) {
      const step = this.#awaited ?? nextOf<Section | Element>(this.#elements ?? this.#sections);
      this.#awaited = undefined;
      if (isPending(step)) return this.#await(step);
      if (this.#elements) {
        if (!step.done) return { section: this.#section, raw: step.value } as Item;
        this.#elements = undefined;
      } else {
        if (step.done) return this.#end();
        const checkpoint = this.#enter(step.value as Section);
        if (checkpoint) return checkpoint;
      }
    }
  }

  close(): void {
    void this.#elements?.return?.();
    void this.#sections.return?.();
  }

  async #await(step: Promise<Step>): Promise<void> {
    try {
      this.#awaited = await step;
    } catch (error) {
      throw this.#refusal ?? error;
    }
  }

  #enter({ type, path, value, elements }: Section): Checkpoint | undefined {
    const { call, resumes } = this.#terms;
    const hasSections = call.method.kind === 'stream' && call.method.sections !== undefined;
    if (type === ERROR_SECTION && value) {
      this.#terms.onRefusal((this.#refusal = readError(500, value.text())));
    } else if (type !== call.name && type !== CHECKPOINT_SECTION && !hasSections) {
      this.#stranger ??= value ? undefined : type;
    } else if (resumes && path[0] !== RESUMED) {
      throw this.#refusal ?? resumeFailed();
    } else if (type === CHECKPOINT_SECTION) {
      return { checkpoint: value?.json() };
    } else {
      this.#section = type;
      this.#elements = elements[Symbol.asyncIterator]();
    }
    return undefined;
  }

  #end(): undefined {
    if (this.#refusal) throw this.#refusal;
    // Passing over all that came would look like an empty result.
    if (this.#stranger === undefined || this.#section !== undefined) return undefined;
    const message = `items belong in a section named "${this.#terms.call.name}", not "${this.#stranger}"`;
    throw invalidOutput([{ message }]);
  }
}
