import { captureUpload, HeldUpload, isBlob, isRepeatable } from '../../async/upload-source.js';
import type { Reach } from '../../errors.js';
import { DEFAULT_TIMEOUT_MS, type Retry } from '../../transport/call-options.js';
import type { Cursor } from '../cursor-types.js';
import { toJson } from '../json.js';
import { wsidOf } from '../key.js';
import type { ContractMethod } from '../method.js';
import { captureHeaders, type CallHeaders } from './call-headers.js';
import { checkMethodOptions } from './call-options.js';
import type { ClientOptions, MethodOptions } from './client-types.js';

/** What only a gateway says of a call. */
export interface RelayTerms {
  /** The input as its caller wrote it, so that long numbers keep their digits. */
  readonly json: string | undefined;
  /** How many items that caller has already. */
  readonly delivered?: number | undefined;
  /** Hears of each checkpoint, once the items before it have been read. The stream waits for what it returns. */
  readonly onCheckpoint?: ((cursor: Cursor) => Promise<void> | void) | undefined;
  /** Set for a caller that has its own retries: there is one attempt, and this hears how far it got. */
  readonly onFailure?: ((reach: Reach, wasTaken: boolean) => void) | undefined;
}

/** A call as it was when the application made it: checked, and with its values captured. */
export interface PreparedCall {
  readonly name: string;
  readonly method: ContractMethod;
  readonly input: unknown;
  /** The input as JSON. */
  readonly body: string | undefined;
  readonly wsid: number | bigint | undefined;
  readonly headers: CallHeaders;
  readonly upload: HeldUpload | undefined;
  /** The upload, if it can be sent as it is. */
  readonly blob: Blob | undefined;
  readonly retry: Retry;
  /** Whether the stream goes on after a break. */
  readonly resumable: boolean;
  readonly timeout: number;
  /** Whether the user has given neither `timeout` nor `idleTimeout`, nor a parent with a deadline. */
  readonly timesAreDefault: boolean;
  readonly options: MethodOptions<Cursor>;
  readonly relay: RelayTerms | undefined;
}

/** Throws `INVALID_ARGUMENT`. */
export function prepareCall(
  name: string,
  method: ContractMethod,
  input: unknown,
  given: number | MethodOptions<Cursor> | undefined,
  defaults: Pick<ClientOptions, 'timeout' | 'retry'>,
  relay: RelayTerms | undefined,
): PreparedCall {
  const options = checkMethodOptions(name, method, given);
  const { upload, idleTimeout, parent } = options;
  const isStream = method.kind === 'stream';
  const hasCursor = isStream && method.cursor !== undefined;
  const retry = options.retry ?? defaults.retry ?? (method.idempotent || hasCursor ? 'idempotent' : 'safe');
  const timeout = options.timeout ?? (isStream ? undefined : defaults.timeout);
  return {
    name,
    method,
    input,
    body: relay?.json ?? toJson(input, 'the input'),
    wsid: options.wsid ?? wsidOf(method, input),
    headers: captureHeaders(options.headers),
    upload: upload === undefined ? undefined : new HeldUpload(captureUpload(upload), isRepeatable(upload)),
    blob: isBlob(upload) ? upload : undefined,
    retry,
    resumable: hasCursor && retry === 'idempotent',
    timeout: timeout ?? (isStream ? Infinity : DEFAULT_TIMEOUT_MS),
    timesAreDefault: timeout === undefined && idleTimeout === undefined && parent?.deadline === undefined,
    options,
    relay,
  };
}
