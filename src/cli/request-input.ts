import { encodeRequest } from '../codec/request-encoder.js';
import type { Method, RequestInput } from '../codec/request.js';
import { BusError, invalid, show } from '../errors.js';
import type { Invocation } from './command.js';
import { parseInteger, parsePair } from './flags.js';
import { FileUpload, openBodyFile } from './request-body.js';
import { unlessAborted } from './signals.js';

export const REQUEST_FLAGS = {
  wsid: {
    type: 'string',
    short: 'w',
    value: 'id',
    help: 'the workspace, which picks the partition; default 0',
  },
  partition: { type: 'string', short: 'p', value: 'number', help: 'send to this partition instead' },
  method: { type: 'string', short: 'X', value: 'name', help: 'default GET, or POST with a body' },
  header: { type: 'string', short: 'H', multiple: true, value: 'name:value', help: 'a header' },
  query: { type: 'string', short: 'q', multiple: true, value: 'name=value', help: 'a query parameter' },
  attachment: { type: 'string', multiple: true, value: 'name=value', help: 'an attachment' },
  extra: { type: 'string', multiple: true, value: 'name=json', help: 'a further member of the request' },
  body: { type: 'string', short: 'd', value: 'text', help: 'the body' },
  'body-file': {
    type: 'string',
    short: 'f',
    value: 'file',
    help: 'read the body from a file; - is standard input. Over 64 MiB, it goes as an upload',
  },
  upload: { type: 'boolean', help: 'send --body-file as an upload, whatever its size' },
} as const;

export interface CommandRequest extends RequestInput {
  readonly upload?: FileUpload;
}

/** The request that the operands `<queue> [resource]` and the flags describe. */
export async function readRequest({
  flags,
  operands,
  signal,
  stdin,
}: Invocation<typeof REQUEST_FLAGS>): Promise<CommandRequest> {
  const { wsid = '0', partition, body, 'body-file': path, upload = false } = flags;
  if (!/^-?\d+$/.test(wsid)) throw invalid(`--wsid must be an integer, not ${show(wsid)}`);
  if (body !== undefined && path !== undefined) throw invalid('give --body or --body-file, not both');
  if (upload && path === undefined) throw invalid('--upload needs --body-file');
  // Node has replaced any bytes that were not UTF-8 by now.
  if (body?.includes('\ufffd')) throw invalid('--body takes UTF-8 text; pass other bytes with --body-file');
  const headers = (flags.header ?? []).map((each) => parsePair(each, '--header', ':'));
  const pairs = (name: 'query' | 'attachment' | 'extra'): [string, string][] =>
    (flags[name] ?? []).map((each) => parsePair(each, `--${name}`));

  const input: Omit<RequestInput, 'upload'> = {
    queueId: operands[0] as string,
    resource: operands[1],
    wsid: BigInt(wsid),
    partitionNumber: partition === undefined ? undefined : parseInteger(partition, '--partition', 0),
    method: (flags.method?.toUpperCase() ?? ((body ?? path) === undefined ? 'GET' : 'POST')) as Method,
    header: grouped(headers.map(([name, value]) => [name.trim(), value.trim()])),
    query: grouped(pairs('query')),
    attachments: Object.fromEntries(unique(pairs('attachment'), '--attachment')),
    extra: Object.fromEntries(
      unique(pairs('extra'), '--extra').map(([name, json]) => [name, parseExtra(name, json)]),
    ),
  };
  // Finds a bad flag before the user has typed a body, and before anything is dialled.
  encodeRequest(input);
  if (path === undefined) return { ...input, body };
  const content = await unlessAborted(signal, openBodyFile(path, stdin, upload));
  return content instanceof FileUpload ? { ...input, upload: content } : { ...input, body: content };
}

function grouped(pairs: [string, string][]): Record<string, string[]> {
  const groups = new Map<string, string[]>();
  for (const [name, value] of pairs) groups.set(name, [...(groups.get(name) ?? []), value]);
  return Object.fromEntries(groups);
}

function unique(pairs: [string, string][], flag: string): [string, string][] {
  for (const [name, values] of Object.entries(grouped(pairs)))
    if (values.length > 1) throw invalid(`${flag} names ${show(name)} twice`);
  return pairs;
}

function parseExtra(name: string, json: string): unknown {
  try {
    return JSON.parse(json, (_key, value: unknown) => {
      if (typeof value !== 'number' || Math.abs(value) <= Number.MAX_SAFE_INTEGER) return value;
      throw invalid(`--extra ${name} holds a number past 2^53, which would lose digits`);
    });
  } catch (error) {
    if (error instanceof BusError) throw error;
    throw invalid(
      `--extra ${name} must be JSON, in which a string has double quotes, not ${show(json)}`,
      error,
    );
  }
}
