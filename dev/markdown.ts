import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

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

/** The README and the pages of `docs`, in a checkout or an installed package. */
export function manualPages(root: string): string[] {
  const docs = readdirSync(join(root, 'docs'), { recursive: true, encoding: 'utf8' });
  return [
    join(root, 'README.md'),
    ...docs.filter((name) => name.endsWith('.md')).map((name) => join(root, 'docs', name)),
  ];
}

/** A line for each relative link whose file or heading does not exist. */
export function deadLinks(page: string): string[] {
  const prose = readFileSync(page, 'utf8').replace(/^```[^]*?^```/gm, '');
  return [...prose.matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)]
    .filter(([, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page;
      return !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor));
    })
    .map(([link]) => `${page}: the link ${link} leads nowhere`);
}

function anchorsOf(page: string): string[] {
  return [...readFileSync(page, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, title = '']) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}
