import { build } from 'esbuild';

/** One minified module for a web page, from the built package. It fails if anything needs Node. */
export async function bundle(contents) {
  const stdin = { contents, resolveDir: import.meta.dirname };
  const { outputFiles } = await build({ stdin, bundle: true, minify: true, format: 'esm', write: false });
  return outputFiles[0].text;
}
