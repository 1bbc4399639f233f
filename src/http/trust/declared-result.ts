// `DeclaredOnly` for the queue route, which sees a contract's answers as the bus carries them.
import type { Response } from '../../bus/result.js';
import type { RawValue } from '../../contract/raw-value.js';
import { RpcError } from '../../contract/rpc-error.js';
import { isPending } from '../../contract/schema.js';
import { ERROR_SECTION, readError } from '../../contract/wire.js';
import { StatusError } from '../../errors.js';
import type { Element } from '../../sections/section.js';
import type { Printable } from '../answers/formats.js';
import { rawOf, type DeclaredOnly } from './declared.js';
import { parseTree, textOfTree, type JsonNode } from './json-tree.js';

export type SingleResponse = Pick<Response, 'statusCode' | 'contentType' | 'data' | 'text'>;

export async function declaredResponse(declared: DeclaredOnly, response: Response): Promise<SingleResponse> {
  const { statusCode, contentType } = response;
  if (response.data.length === 0) return response;
  try {
    const isOutput = statusCode >= 200 && statusCode <= 299;
    const raw = await (isOutput ? declared.output(response) : declaredError(declared, statusCode, response));
    return { statusCode, contentType, data: raw.data, text: () => raw.text() };
  } catch (error) {
    throw asStatusError(error);
  }
}

export async function declaredElement(declared: DeclaredOnly, element: Element): Promise<Printable> {
  const { section, name } = element;
  try {
    const isError = section.type === ERROR_SECTION;
    const pending = isError ? declaredError(declared, 500, element) : declared.item(section.type, element);
    const raw = isPending(pending) ? await pending : pending;
    return raw === element ? element : { section, name, data: raw.data, text: () => raw.text() };
  } catch (error) {
    throw asStatusError(error);
  }
}

async function declaredError(declared: DeclaredOnly, status: number, raw: RawValue): Promise<RawValue> {
  const error = readError(status, raw.text());
  if (error.data === undefined) return raw;
  // From the text, so that long numbers keep their digits.
  const data = memberOf(memberOf(parseTree(raw.text()), 'error'), 'data');
  const pruned = await declared.errorData(error, rawOf(textOfTree(data)));
  const { code, message } = error;
  const members = JSON.stringify({ code, status: error.status, message }).slice(1, -1);
  return rawOf(`{"error":{${members},"data":${pruned.text()}}}`);
}

function memberOf({ children }: JsonNode, name: string): JsonNode {
  return children?.find(({ key }) => key === name) as JsonNode;
}

/** The queue route has no error codes. */
function asStatusError(error: unknown): unknown {
  return error instanceof RpcError ? new StatusError(error.status, error.message) : error;
}
