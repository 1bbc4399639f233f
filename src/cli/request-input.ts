import { encodeRequest } from '../codec/request-encoder.js';
import type { Method, RequestInput } from '../codec/request.js';
import { PARAMETER } from '../contract/wire.js';
import { invalid, show } from '../errors.js';
import type { Invocation } from './command.js';
import { CONTRACT_FLAGS, cursorParameter, wsidOfKey } from './contract-flags.js';
import { parseInteger, parseJson, parsePair, type FlagValues } from './flags.js';
import { FileUpload, openBodyFile } from './request-body.js';
import { unlessAborted } from './signals.js';

export const REQUEST_FLAGS = {
  wsid: {
    type: 'string',
    short: 'w',
    value: 'id',
    help: 'the workspace, which picks the partition; default 0',
  },
  ...CONTRACT_FLAGS,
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
  upload: {
    type: 'boolean',
    help: 'send --body-file as an upload, whatever its size; --body may go beside it',
  },
} as const;

type RequestFlags = FlagValues<typeof REQUEST_FLAGS>;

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
  const { partition, body, 'body-file': path, upload = false } = flags;
  if (body !== undefined && path !== undefined && !upload)
    throw invalid('give --body or --body-file, not both, unless the file is an --upload');
  if (upload && path === undefined) throw invalid('--upload needs --body-file');
  // Node has replaced any bytes that were not UTF-8 by now.
  if (body?.includes('\ufffd')) throw invalid('--body takes UTF-8 text; pass other bytes with --body-file');
  const headers = (flags.header ?? []).map((each) => parsePair(each, '--header', ':'));
  const pairs = (name: 'query' | 'attachment' | 'extra'): [string, string][] =>
    (flags[name] ?? []).map((each) => parsePair(each, `--${name}`));

  const input: Omit<RequestInput, 'upload'> = {
    queueId: operands[0] as string,
    resource: operands[1],
    wsid: chosenWsid(flags),
    partitionNumber: partition === undefined ? undefined : parseInteger(partition, '--partition', 0),
    method: (flags.method?.toUpperCase() ?? ((body ?? path) === undefined ? 'GET' : 'POST')) as Method,
    header: grouped(headers.map(([name, value]) => [name.trim(), value.trim()])),
    query: grouped(withCursor(pairs('query'), flags.cursor)),
    attachments: Object.fromEntries(unique(pairs('attachment'), '--attachment')),
    extra: Object.fromEntries(
      unique(pairs('extra'), '--extra').map(([name, json]) => [name, parseJson(json, `--extra ${name}`)]),
    ),
  };
  // Finds a bad flag before the user has typed a body, and before anything is dialled.
  encodeRequest(input);
  if (path === undefined) return { ...input, body };
  const content = await unlessAborted(signal, openBodyFile(path, stdin, upload));
  return content instanceof FileUpload ? { ...input, body, upload: content } : { ...input, body: content };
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

function chosenWsid({ wsid, key }: RequestFlags): bigint {
  if (key !== undefined && wsid !== undefined) throw invalid('give --key or --wsid, not both');
  if (key !== undefined) return wsidOfKey(key);
  if (wsid !== undefined && !/^-?\d+$/.test(wsid))
    throw invalid(`--wsid must be an integer, not ${show(wsid)}`);
  return BigInt(wsid ?? 0);
}

function withCursor(query: [string, string][], cursor: string | undefined): [string, string][] {
  if (cursor === undefined) return query;
  if (query.some(([name]) => name === PARAMETER.cursor))
    throw invalid(`give --cursor or --query ${PARAMETER.cursor}=, not both`);
  return [...query, [PARAMETER.cursor, cursorParameter(cursor)]];
}
