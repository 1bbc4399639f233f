/**
 * The source text of the last top-level member of a JSON object whose name passes `matches`.
 * `JSON.parse` rounds integers past 2^53; this is how their digits are recovered.
 * `json` must already have parsed, and the member must hold a number.
 */
export function numberSource(json: string, matches: (name: string) => boolean): string {
  let source = '';
  let depth = 0;
  for (let at = 0; at < json.length; at++) {
    const char = json[at];
    if (char === '{' || char === '[') depth++;
    else if (char === '}' || char === ']') depth--;
    else if (char === '"') {
      const start = at;
      at = closingQuote(json, start);
      if (depth !== 1) continue;
      NUMBER_VALUE.lastIndex = at + 1;
      const digits = NUMBER_VALUE.exec(json)?.[1];
      if (digits !== undefined && matches(JSON.parse(json.slice(start, at + 1)) as string)) source = digits;
    }
  }
  return source;
}

const NUMBER_VALUE = /\s*:\s*(-?\d[\d.eE+-]*)/y;

function closingQuote(json: string, opening: number): number {
  for (let at = json.indexOf('"', opening + 1); ; at = json.indexOf('"', at + 1)) {
    let backslashes = 0;
    while (json[at - 1 - backslashes] === '\\') backslashes++;
    if (backslashes % 2 === 0) return at;
  }
}
