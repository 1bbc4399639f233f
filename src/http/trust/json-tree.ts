// JSON as a tree from which members can be left out, while every other value keeps its text.

/** A value with its place in its parent. */
export interface JsonNode {
  /** Nothing for an element of an array, and for the root. */
  readonly key: string | undefined;
  /** The text of a string, number, boolean or null, or else the opening bracket. */
  readonly token: string;
  children: JsonNode[] | undefined;
  isLeftOut: boolean;
}

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\]]|[^\s,:{}[\]"]+/g;

/** `json` must be valid. Of members with one name, the last counts, as in `JSON.parse`. */
export function parseTree(json: string): JsonNode {
  const tokens = json.match(TOKEN) ?? [];
  let at = 0;
  function read(key: string | undefined): JsonNode {
    const token = tokens[at++] as string;
    if (token !== '{' && token !== '[') return { key, token, children: undefined, isLeftOut: false };
    const children = new Map<string | number, JsonNode>();
    while (tokens[at] !== '}' && tokens[at] !== ']') {
      const name = token === '{' ? (JSON.parse(tokens[at++] as string) as string) : undefined;
      children.set(name ?? children.size, read(name));
    }
    at++;
    return { key, token, children: [...children.values()], isLeftOut: false };
  }
  return read(undefined);
}

export function textOfTree({ token, children }: JsonNode): string {
  if (!children) return token;
  const kept = children.filter((child) => !child.isLeftOut);
  if (token === '[') return `[${kept.map(textOfTree).join(',')}]`;
  return `{${kept.map((child) => `${JSON.stringify(child.key)}:${textOfTree(child)}`).join(',')}}`;
}

/** A fresh value. A node in `changes` is replaced by what it maps to, or left out if that is `undefined`. */
export function valueOfTree(node: JsonNode, changes?: ReadonlyMap<JsonNode, unknown>): unknown {
  if (changes?.has(node)) return changes.get(node);
  if (!node.children) return JSON.parse(node.token);
  const entries: [string, unknown][] = [];
  for (const child of node.children) {
    const value = child.isLeftOut ? undefined : valueOfTree(child, changes);
    if (value !== undefined) entries.push([child.key ?? '', value]);
  }
  return node.token === '[' ? entries.map(([, value]) => value) : Object.fromEntries(entries);
}
