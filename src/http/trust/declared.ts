// Lets only what a contract declares leave the gateway.
import { Buffer } from 'node:buffer';
import type { ContractMethod, StreamMethod } from '../../contract/method.js';
import type { RawValue } from '../../contract/raw-value.js';
import { invalidOutput, issuesOf, RpcError } from '../../contract/rpc-error.js';
import {
  validatorOf,
  whenReady,
  type Schema,
  type SchemaIssue,
  type Verdict,
} from '../../contract/schema.js';
import { show } from '../../errors.js';
import { Pruning } from './pruning.js';

/** Holds the answers of one method to its schemas. What does not fit them throws `INVALID_OUTPUT`. */
export class DeclaredOnly {
  readonly #method: ContractMethod;
  readonly #report: (error: unknown) => void;

  constructor(method: ContractMethod, report: (error: unknown) => void) {
    this.#method = method;
    this.#report = report;
  }

  output(raw: RawValue): RawValue | PromiseLike<RawValue> {
    if (this.#method.kind === 'unary') return this.#prune(raw, this.#method.output, 'output');
    throw this.#refusal(
      [{ message: 'the service answered a stream method with a single response' }],
      'output',
    );
  }

  item(section: string, raw: RawValue): RawValue | PromiseLike<RawValue> {
    if (this.#method.kind === 'unary')
      throw this.#refusal([{ message: 'the service answered a unary method with a stream' }], 'output');
    const { item, sections }: StreamMethod = this.#method;
    if (sections && !sections[section])
      throw this.#refusal([{ message: `there is no section ${show(section)}` }], 'item');
    return this.#prune(raw, sections ? sections[section] : item, 'item');
  }

  /** @param data That of `error`, as JSON. */
  errorData({ code, status }: RpcError, data: RawValue): RawValue | PromiseLike<RawValue> {
    const declaration = this.#method.errors[code];
    return declaration?.status === status ? this.#prune(data, declaration.data, `data of ${code}`) : data;
  }

  /** Gives the error to send in place of `error`, and never throws. */
  async error(error: RpcError): Promise<RpcError> {
    const { code, status, message, data } = error;
    if (data === undefined) return error;
    try {
      const pruned = await this.errorData(error, rawOf(JSON.stringify(data)));
      return new RpcError(code, { status, message, data: pruned.json() });
    } catch (refusal) {
      return refusal as RpcError;
    }
  }

  #prune(raw: RawValue, schema: Schema | undefined, what: string): RawValue | PromiseLike<RawValue> {
    const validator = validatorOf(schema);
    if (validator === undefined) return raw;
    const json = raw.text();
    const validate = (value: unknown): Verdict | Promise<Verdict> => validator.validate(value);
    const failed = (thrown: unknown): Verdict => ({ issues: issuesOf(thrown) });
    let pending: Verdict | Promise<Verdict>;
    try {
      pending = validate(raw.json());
    } catch (thrown) {
      pending = failed(thrown);
    }
    return whenReady(pending instanceof Promise ? pending.catch(failed) : pending, (verdict: Verdict) => {
      if (verdict.issues) throw this.#refusal(verdict.issues, what);
      if (isWrittenAs(verdict.value, json)) return raw;
      return prune(json, validate, verdict.value).catch((thrown: unknown) => {
        throw this.#refusal(issuesOf(thrown), what);
      });
    });
  }

  /** A schema's message may quote the value, and its path the keys of a record, so only the operator gets to read it. */
  #refusal(issues: readonly SchemaIssue[], what: string): RpcError {
    this.#report(invalidOutput(issues, what));
    const message = "it does not fit the contract; the gateway's onError is told why";
    return invalidOutput([{ message }], what);
  }
}

async function prune(...given: ConstructorParameters<typeof Pruning>): Promise<RawValue> {
  return rawOf(await new Pruning(...given).run());
}

/** The usual case, and far cheaper to find out than any other. */
function isWrittenAs(value: unknown, json: string): boolean {
  try {
    return JSON.stringify(value) === json;
  } catch {
    return false;
  }
}

export function rawOf(json: string): RawValue {
  return { data: Buffer.from(json), text: () => json, json: (): unknown => JSON.parse(json) };
}
