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
  response(response: Response): Promise<void>;
  section?(section: Section): Promise<void>;
  element(element: Element, sectionNumber: number): Promise<void>;
  /** The stream broke off. */
  failure?(error: BusError): Promise<void>;
}

export function choosePrinter(out: Output, { json, raw }: { json?: boolean; raw?: boolean }): AnswerPrinter {
  if (json) return jsonPrinter(out);
  if (raw) return rawPrinter(out);
  return out.isTerminal
    ? readablePrinter(out)
    : { ...jsonPrinter(out), response: ({ data }) => out.write(data) };
}

function jsonPrinter(out: Output): AnswerPrinter {
  return {
    response: ({ statusCode, contentType, data }) =>
      out.lines([jsonWithData({ kind: 'response', statusCode, contentType }, data)]),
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

function readablePrinter(out: Output): AnswerPrinter {
  const block = (data: Uint8Array, lead: string, indent: string): Promise<void> => {
    const text = isUtf8(data) ? forTerminal(textOf(data)) : `(${data.length} bytes that are not text)`;
    return out.write(`${lead}${text.replace(/\n$/, '').replaceAll('\n', `\n${indent}`)}\n`);
  };
  return {
    async response({ statusCode, contentType, data }) {
      await out.lines([`${statusCode} ${contentType}`.trimEnd()]);
      return data.length === 0 ? READY : block(data, '', '');
    },
    section: ({ kind, type, path }) =>
      out.lines([`${kind} ${JSON.stringify(type)}${path.length === 0 ? '' : ` /${path.join('/')}`}`]),
    element: ({ section, name, data }) =>
      block(data, section.kind === 'map' ? `  ${printable(name)}: ` : '  ', '    '),
  };
}

/** Keeps line breaks and tabs, which cannot overwrite what is on the screen. */
function forTerminal(text: string): string {
  return text.replaceAll('\r\n', '\n').replace(/[^\n\t]+/g, (run) => printable(run));
}
