// Finds the members of a JSON value that its schema has no use for.
//
// What a schema gives back cannot be sent in its place: the client would transform it a second time,
// and long numbers would lose digits. Nor does a Standard Schema say what it declares. So a member
// that is not plainly there in the result is put to the test: if the schema gives the same without
// it, it is left out.
import { isDeepStrictEqual } from 'node:util';
import type { SchemaIssue, Verdict } from '../../contract/schema.js';
import { parseTree, textOfTree, valueOfTree, type JsonNode } from './json-tree.js';

export type Validate = (value: unknown) => Verdict | Promise<Verdict>;

/** A node, and what stands at its place in the schema's result, if anything does. */
type Placed = readonly [node: JsonNode, shown: unknown];

/** Each trial validates the whole value. Together they may read this much, or be `MIN_TRIALS` many. */
const TRIAL_CHARACTERS = 16 << 20;
const MIN_TRIALS = 200;

/** One value on its way to a web caller. */
export class Pruning {
  readonly #root: JsonNode;
  readonly #validate: Validate;
  readonly #result: unknown;
  #trialsLeft: number;

  /** @param result What `validate` has made of `json`. */
  constructor(json: string, validate: Validate, result: unknown) {
    this.#root = parseTree(json);
    this.#validate = validate;
    this.#result = result;
    this.#trialsLeft = Math.max(MIN_TRIALS, TRIAL_CHARACTERS / json.length);
  }

  /** The JSON without those members. Throws if telling them apart takes too many trials. */
  async run(): Promise<string> {
    // Level by level, since a member that is left out takes all that lies under it along.
    for (let level: Placed[] = [[this.#root, this.#result]]; level.length > 0;) {
      const members = level.flatMap(childrenOf);
      await this.#decide(members.filter(isInDoubt));
      level = members.filter(([node]) => node.children && !node.isLeftOut);
    }
    return textOfTree(this.#root);
  }

  async #decide(members: Placed[]): Promise<void> {
    if (members.length === 0) return;
    const nodes = members.map(([node]) => node);
    if (!(await this.#needsAny(nodes))) return nodes.forEach((node) => (node.isLeftOut = true));
    if (members.length === 1) return;

    const { declared } = await this.#spoil(nodes);
    if (declared.size > 0) return this.#decide(members.filter(([node]) => !declared.has(node)));
    const names = [...new Set(nodes.map(({ key }) => key))];
    // One member of many rows, each of which shows it, transformed.
    if (names.length === 1 && members.every(([, shown]) => shown !== undefined)) return;
    const firstNames = new Set(names.slice(0, names.length / 2));
    const isFirst = ([node]: Placed, at: number): boolean =>
      names.length > 1 ? firstNames.has(node.key) : at < members.length / 2;
    await this.#decide(members.filter(isFirst));
    await this.#decide(members.filter((member, at) => !isFirst(member, at)));
  }

  async #needsAny(nodes: JsonNode[]): Promise<boolean> {
    const without = await this.#try(valueOfTree(this.#root, new Map(nodes.map((node) => [node, undefined]))));
    if (without.issues) return true;
    if (this.#isResult(without)) {
      if (partsOf(this.#result).every(isComparable)) return false;
    } else if (this.#isResult(await this.#try(valueOfTree(this.#root)))) return true;
    // Comparing proves nothing: the result differs every time, as with a clock, or may have private fields.
    return (await this.#spoil(nodes)).isNoticed;
  }

  /** Puts a symbol in place of each node. A schema that declares the member refuses that, or passes it on. */
  async #spoil(nodes: JsonNode[]): Promise<{ isNoticed: boolean; declared: Set<JsonNode> }> {
    const owners = new Map<unknown, JsonNode>(nodes.map((node) => [Symbol(), node]));
    const spoilt = valueOfTree(this.#root, new Map([...owners].map(([symbol, node]) => [node, symbol])));
    const verdict = await this.#try(spoilt);
    const nodesIn = (value: unknown): JsonNode[] => partsOf(value).flatMap((part) => owners.get(part) ?? []);
    if (!verdict.issues) {
      const declared = new Set(nodesIn(verdict.value));
      return { isNoticed: declared.size > 0, declared };
    }
    const places = new Set(Array.from(verdict.issues, (issue) => valueAt(spoilt, issue)));
    const suspects = [...places].map(nodesIn);
    return { isNoticed: true, declared: new Set(suspects.filter((each) => each.length === 1).flat()) };
  }

  async #try(value: unknown): Promise<Verdict> {
    if (this.#trialsLeft-- <= 0) throw new Error('its declared members cannot be told from the others');
    try {
      return await this.#validate(value);
    } catch {
      return { issues: [] };
    }
  }

  #isResult(verdict: Verdict): boolean {
    return !verdict.issues && isDeepStrictEqual(verdict.value, this.#result);
  }
}

function childrenOf([{ token, children = [] }, shown]: Placed): Placed[] {
  if (token === '[') {
    const isAligned = Array.isArray(shown) && shown.length === children.length;
    return children.map((child, at) => [child, isAligned ? (shown[at] as unknown) : undefined]);
  }
  const members = (isObject(shown) ? shown : {}) as Record<string, unknown>;
  return children.map((child) => {
    const key = child.key as string;
    return [child, Object.hasOwn(members, key) ? members[key] : undefined];
  });
}

function isInDoubt([{ token, children }, shown]: Placed): boolean {
  return children ? !isObject(shown) : shown !== JSON.parse(token);
}

function valueAt(root: unknown, { path = [] }: SchemaIssue): unknown {
  let value = root;
  for (const step of path) {
    const key = isObject(step) ? step.key : step;
    value = isObject(value) ? (value as Record<PropertyKey, unknown>)[key] : undefined;
  }
  return value;
}

/** A value and all that it holds. */
function partsOf(value: unknown): unknown[] {
  const parts = new Set([value]);
  for (const part of parts) {
    if (!isObject(part) || ArrayBuffer.isView(part)) continue;
    const held: unknown[] = part instanceof Map || part instanceof Set ? [...part] : Object.values(part);
    for (const each of held) parts.add(each);
  }
  return [...parts];
}

const COMPARABLE: unknown[] = [null, ...[Object, Array, Date, Map, Set].map(({ prototype }) => prototype)];

function isComparable(part: unknown): boolean {
  return !isObject(part) || COMPARABLE.includes(Object.getPrototypeOf(part));
}

function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}
