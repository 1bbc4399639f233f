// For output that splices a peer's JSON in rather than rewriting it, so that long numbers keep their digits.

export function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** In valid JSON, a tab or a line break can only stand between tokens. */
export function onOneLine(json: string): string {
  return json.replace(/[\t\r\n]/g, '');
}
