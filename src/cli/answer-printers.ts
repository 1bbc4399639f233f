import { isUtf8 } from 'node:buffer';
import { READY } from '../async/promises.js';
import type { Response } from '../bus/result.js';
import { textOf } from '../codec/bytes.js';
import { printable } from '../codec/explain.js';
import type { BusError } from '../errors.js';
import type { Element, Section } from '../sections/section.js';
import { jsonWithData } from './json-lines.js';
import type { Output } from './output.js';

/** One way to show an answer. Sections are numbered from 0. */
export interface AnswerPrinter {
  response(response: Response, headers: Headers): Promise<void>;
  /** A stream begins. */
  open?(headers: Headers): Promise<void>;
  section?(section: Section): Promise<void>;
  element(element: Element, sectionNumber: number): Promise<void>;
  /** The stream broke off. */
  failure?(error: BusError): Promise<void>;
}

interface Style {
  readonly json?: boolean;
  readonly raw?: boolean;
  /** Whether to show the headers also where programs read the output. */
  readonly include?: boolean;
}

export function choosePrinter(out: Output, { json, raw, include = false }: Style): AnswerPrinter {
  if (json) return jsonPrinter(out, include);
  const bare = include ? withHead(out, rawPrinter(out)) : rawPrinter(out);
  if (raw) return bare;
  return out.isTerminal
    ? readablePrinter(out)
    : { ...jsonPrinter(out, include), response: (...answer) => bare.response(...answer) };
}

function jsonPrinter(out: Output, include: boolean): AnswerPrinter {
  return {
    response: ({ statusCode, contentType, data }, given) => {
      const headers = include || [...given].length > 0 ? headerRecord(given) : undefined;
      return out.lines([jsonWithData({ kind: 'response', statusCode, contentType, headers }, data)]);
    },
    open: (headers) => (include ? out.json({ kind: 'headers', headers: headerRecord(headers) }) : READY),
    element({ section: { kind, type, path }, name, data }, section) {
      const fields = { kind, section, type, path, name: kind === 'map' ? name : undefined };
      return out.lines([jsonWithData(fields, data)]);
    },
    failure: ({ code, status, message }) => out.json({ kind: 'error', code, status, message }),
  };
}

function rawPrinter(out: Output): AnswerPrinter {
  const print = ({ data }: { data: Uint8Array }): Promise<void> =>
    out.write(out.isTerminal ? forTerminal(textOf(data)) : data);
  return { response: print, element: print };
}

/** As in HTTP, an empty line ends the head. */
function withHead(out: Output, printer: AnswerPrinter): AnswerPrinter {
  return {
    ...printer,
    async response(response, headers) {
      await out.lines([statusLine(response), ...headerLines(headers), '']);
      await printer.response(response, headers);
    },
    open: (headers) => out.lines([...headerLines(headers), '']),
  };
}

function readablePrinter(out: Output): AnswerPrinter {
  const block = (data: Uint8Array, lead: string, indent: string): Promise<void> => {
    const text = isUtf8(data) ? forTerminal(textOf(data)) : `(${data.length} bytes that are not text)`;
    return out.write(`${lead}${text.replace(/\n$/, '').replaceAll('\n', `\n${indent}`)}\n`);
  };
  const setOff = (headers: Headers): string[] =>
    [...headers].length > 0 ? [...headerLines(headers), ''] : [];
  return {
    async response(response, headers) {
      await out.lines([statusLine(response), ...setOff(headers)]);
      return response.data.length === 0 ? READY : block(response.data, '', '');
    },
    open: (headers) => out.lines(setOff(headers)),
    section: ({ kind, type, path }) =>
      out.lines([`${kind} ${JSON.stringify(type)}${path.length === 0 ? '' : ` /${path.join('/')}`}`]),
    element: ({ section, name, data }) =>
      block(data, section.kind === 'map' ? `  ${printable(name)}: ` : '  ', '    '),
  };
}

function statusLine({ statusCode, contentType }: Response): string {
  return `${statusCode} ${contentType}`.trimEnd();
}

function headerLines(headers: Headers): string[] {
  return [...headers].map(([name, value]) => `${name}: ${value}`);
}

/** Cookies are a list, as they cannot be joined. */
function headerRecord(headers: Headers): Record<string, string | string[]> {
  const cookies = headers.getSetCookie();
  return { ...Object.fromEntries(headers), ...(cookies.length > 0 && { 'set-cookie': cookies }) };
}

/** Keeps line breaks and tabs, which cannot overwrite what is on the screen. */
function forTerminal(text: string): string {
  return text.replaceAll('\r\n', '\n').replace(/[^\n\t]+/g, (run) => printable(run));
}
