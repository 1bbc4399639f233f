import { readFileSync } from 'node:fs';

export interface CodeBlock {
  readonly page: string;
  readonly line: number;
  readonly code: string;
  /** The words after the language, such as `run`. */
  readonly tags: string[];
}

export function codeBlocks(page: string, language: string): CodeBlock[] {
  const text = readFileSync(page, 'utf8');
  return [...text.matchAll(new RegExp(`^\`\`\`${language}\\b(.*)\\n([^]*?)^\`\`\``, 'gm'))].map((match) => ({
    page,
    line: text.slice(0, match.index).split('\n').length,
    code: match[2] ?? '',
    tags: (match[1] ?? '').split(' ').filter(Boolean),
  }));
}
