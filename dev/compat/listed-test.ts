/** Released tests that are not run in the usual way. */
export interface ListedTest {
  /** The release, and the file's path in it. */
  readonly file: string;
  /** As a failure prints it: `suite > test`, where `%s` stands for any text. Default: the whole file. */
  readonly name?: string;
  readonly reason: string;
}

export function isNamed({ name = '%s' }: ListedTest, fullName: string): boolean {
  const pattern = name.replace(/[^\w\s%]/g, '\\$&').replaceAll('%s', '.*');
  return new RegExp(`^${pattern}$`, 's').test(fullName);
}
