import { SignalWatch } from '../../async/signal-watch.js';
import { discardUpload } from '../../async/upload-source.js';
import { BusError, checkBoolean, checkKeys } from '../../errors.js';
import type { Stream } from '../../sections/section.js';
import { checkContract, type Contract } from '../contract.js';
import type { Cursor } from '../cursor-types.js';
import { KeyedLines } from '../keyed-lines.js';
import type { ContractMethod, StreamMethod, UnaryMethod } from '../method.js';
import { checkMiddleware } from '../middleware.js';
import { invalidInput } from '../rpc-error.js';
import { validatorOf } from '../schema.js';
import type { Handling } from './answers.js';
import { captureHeaders } from './call-headers.js';
import { checkTerms, CLIENT_KEYS } from './call-options.js';
import type { ClientOptions, MethodOptions } from './client-types.js';
import { coldStream, type Reader } from './cold-stream.js';
import { ContractCall, type ClientPlan } from './contract-call.js';
import { prepareCall, type PreparedCall, type RelayTerms } from './prepared-call.js';
import type { Transport } from './transport.js';

type Options = number | MethodOptions<Cursor> | undefined;

const LINE_BOUNDS = { maxBacklog: Infinity, maxBufferedBytes: 64 << 20 };

/** Turns the uses of one client's methods into calls. */
export class Caller {
  readonly #plan: ClientPlan;

  constructor(transport: Transport, contract: Contract, options: ClientOptions, handling?: Handling) {
    checkContract(contract);
    checkKeys(options, 'the options of a client', CLIENT_KEYS);
    checkTerms(options);
    const { headers, use, validate = true } = options;
    checkBoolean(validate, 'validate');
    this.#plan = {
      transport,
      queue: contract.queue,
      handling: handling ?? (validate ? 'validate' : 'parse'),
      defaults: { ...options },
      headers: captureHeaders(headers),
      use: checkMiddleware(use),
      lines: new KeyedLines(LINE_BOUNDS),
      signals: new SignalWatch(),
    };
  }

  unary(
    name: string,
    method: UnaryMethod,
    input: unknown,
    given: Options,
    relay?: RelayTerms,
  ): Promise<unknown> {
    let call: PreparedCall;
    try {
      call = prepareCall(name, method, input, given, this.#plan.defaults, relay);
    } catch (error) {
      return refusal(name, method, input, given, error)();
    }
    return new ContractCall(this.#plan, call, undefined).run();
  }

  stream<Item>(
    name: string,
    method: StreamMethod,
    input: unknown,
    given: Options,
    relay?: RelayTerms,
  ): Stream<Item> {
    let call: PreparedCall;
    try {
      call = prepareCall(name, method, input, given, this.#plan.defaults, relay);
    } catch (error) {
      return coldStream(refusal(name, method, input, given, error));
    }
    let readings = 0;
    const read = (reader: Reader<Item>): Promise<unknown> => {
      if (readings++ === 0 || call.upload?.repeatable !== false)
        return new ContractCall(this.#plan, call, reader).run();
      const message = 'an earlier reading of this stream has used up its upload';
      return Promise.reject(new BusError('ALREADY_CONSUMED', message));
    };
    return coldStream(read, call.upload && (() => readings++ === 0 && call.upload?.letGo()));
  }
}

/** Lets go of a call that cannot be made, and returns the function that rejects with the reason. */
function refusal(
  name: string,
  method: ContractMethod,
  input: unknown,
  given: Options,
  error: unknown,
): () => Promise<never> {
  if (typeof given === 'object') discardUpload(given?.upload);
  return async () => {
    if (!(error instanceof BusError) || error.code !== 'INVALID_ARGUMENT') throw error;
    // Input that has no key or no JSON is mostly just bad input, which should be refused as the service would.
    const issues = (await validatorOf(method.input)?.validate(input))?.issues;
    throw issues ? Object.assign(invalidInput(issues), { method: name }) : error;
  };
}
