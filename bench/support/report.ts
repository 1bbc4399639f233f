import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { cpus, totalmem } from 'node:os';

const DOCS = new URL('../../docs/', import.meta.url);

export function quantile(values: readonly number[], fraction: number): number {
  const sorted = Float64Array.from(values).sort();
  const position = (sorted.length - 1) * fraction;
  const low = sorted[Math.floor(position)] ?? NaN;
  return low + ((sorted[Math.ceil(position)] ?? NaN) - low) * (position % 1);
}

export const median = (values: readonly number[]): number => quantile(values, 0.5);

export const figure = (value: number): string => value.toLocaleString('en', { maximumSignificantDigits: 3 });

export function table(head: string[], rows: string[][]): string {
  const widths = head.map((_, column) =>
    Math.max(3, ...[head, ...rows].map((row) => row[column]?.length ?? 0)),
  );
  const line = (cells: string[]): string =>
    `| ${widths.map((width, column) => (cells[column] ?? '').padEnd(width)).join(' | ')} |`;
  return [head, widths.map((width) => '-'.repeat(width)), ...rows].map(line).join('\n');
}

export function machine(serverVersion: string): string {
  const hardware = `${cpus().length} cores of ${cpus()[0]?.model}, ${Math.round(totalmem() / 2 ** 30)} GiB`;
  return `${hardware}, ${process.platform}, Node ${process.versions.node}, nats-server ${serverVersion}`;
}

/** Prints a report. With `write`, it also replaces the part of the manual that is marked `name`. */
export async function publish(name: string, markdown: string, write: boolean | undefined): Promise<void> {
  console.log(`\n${markdown}\n`);
  if (!write) return;
  const marked = new RegExp(`(<!-- ${name} -->)[^]*?(<!-- /${name} -->)`);
  const pages = readdirSync(DOCS).flatMap((file) => (file.endsWith('.md') ? new URL(file, DOCS) : []));
  const page = pages.find((each) => marked.test(readFileSync(each, 'utf8')));
  if (!page) throw new Error(`no page in docs has a part marked ${name}`);
  const text = readFileSync(page, 'utf8');
  const updated = text.replace(marked, (_all, open, close) => `${open}\n\n${markdown}\n\n${close}`);
  // Loaded late, lest it weigh on the heap of every measured process.
  const { format, resolveConfig } = await import('prettier');
  writeFileSync(page, await format(updated, { ...(await resolveConfig(page)), parser: 'markdown' }));
}
