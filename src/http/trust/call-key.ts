// Which `wsid` a web caller's call of a contract gets.
import { wsidOf } from '../../contract/key.js';
import type { ContractMethod } from '../../contract/method.js';
import { invalidInput, type RpcError } from '../../contract/rpc-error.js';
import { validatorOf } from '../../contract/schema.js';
import type { Input } from '../routes/contract-request.js';

/**
 * The caller's choice, or else what the method's key gives. An ordered method's key always rules: a
 * `wsid` of the caller's own would let calls with one key run side by side.
 * Nothing for an input that cannot be read, or gives no key.
 */
export async function wsidFor(
  method: ContractMethod | undefined,
  chosen: bigint | undefined,
  input: () => Promise<Input>,
): Promise<bigint | undefined> {
  if (!method?.key || (chosen !== undefined && !method.ordered)) return chosen ?? 0n;
  try {
    return BigInt(wsidOf(method, (await input()).value) ?? 0);
  } catch {
    return undefined;
  }
}

/** The refusal of an input for which `wsidFor` found nothing. */
export async function keyless(method: ContractMethod, { value }: Input): Promise<RpcError> {
  const verdict = await validatorOf(method.input)?.validate(value);
  return invalidInput(verdict?.issues ?? [{ message: 'it gives no key' }]);
}
