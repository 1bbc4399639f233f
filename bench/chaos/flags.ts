export function integer(text: string, flag: string, max: number): number {
  if (/^[1-9]\d*$/.test(text) && Number(text) <= max) return Number(text);
  throw new Error(`${flag} takes an integer from 1 to ${max}, not ${text}`);
}
