import createDebug from 'debug';
import { asBuffer } from '../codec/bytes.js';
import { AnswerExplainer, explainControl, preview, printable } from '../codec/explain.js';
import type { Wire } from '../codec/packet.js';
import { messageOf } from '../errors.js';

const MAX_DUMP_BYTES = 1024;

/** Not `debug`'s own type, which users' compilers would have to find. */
type Print = (format: string, ...values: string[]) => void;

/** Puts the messages of one answer into words, in order. May throw. */
export interface Explainer {
  explain(bytes: Uint8Array): string[];
}

/** Shows the messages of one exchange, decoded and in hex. */
export class ExchangeLog {
  readonly #debug: Print;
  readonly #label: string;
  readonly #explainer: Explainer;

  constructor(debug: Print, label: string, wire: Wire | Explainer) {
    this.#debug = debug;
    this.#label = printable(label);
    this.#explainer = typeof wire === 'string' ? new AnswerExplainer(wire) : wire;
  }

  request(bytes: Uint8Array): void {
    this.note(`request ${preview(bytes, MAX_DUMP_BYTES)}`, bytes);
  }

  answer(bytes: Uint8Array): void {
    try {
      this.note(this.#explainer.explain(bytes).join('\n'), bytes);
    } catch (error) {
      this.note(`undecodable: ${messageOf(error)}`, bytes);
    }
  }

  control(bytes: Uint8Array): void {
    this.note(explainControl(bytes), bytes);
  }

  note(text: string, bytes: Uint8Array): void {
    const hex =
      asBuffer(bytes).toString('hex', 0, MAX_DUMP_BYTES) + (bytes.length > MAX_DUMP_BYTES ? '…' : '');
    this.#debug('%s %s\n  hex %s', this.#label, text, hex);
  }
}

/** Gives each exchange its log, or nothing while logging is off, so that no argument is ever built. */
export type LogOpener = (subject: string, reply: string, wire: Wire | Explainer) => ExchangeLog | undefined;

export function createLogOpener(side: 'requester' | 'handler', verbose: boolean): LogOpener {
  const debug = createDebug(`ibus:${side}`);
  if (verbose) debug.enabled = true;
  return (subject, reply, wire) =>
    debug.enabled ? new ExchangeLog(debug, `${subject} ${reply}`, wire) : undefined;
}
