// Compares the public declarations with the reports in api/. With --write, updates the reports.
import { mkdirSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { Extractor, ExtractorConfig, ExtractorLogLevel } from '@microsoft/api-extractor';

const { exports: entries } = JSON.parse(readFileSync('package.json', 'utf8')) as {
  exports: Record<string, { types?: { default: string } }>;
};
const silent = { default: { logLevel: ExtractorLogLevel.None, addToApiReportFile: false } };
mkdirSync('api', { recursive: true });

for (const [subpath, { types }] of Object.entries(entries)) {
  if (!types) continue;
  const name = subpath === '.' ? 'root' : subpath.slice(2);
  const config = ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: resolve('package.json'),
    configObject: {
      projectFolder: resolve('.'),
      mainEntryPointFilePath: resolve(types.default),
      compiler: { tsconfigFilePath: resolve('tsconfig.build.json') },
      newlineKind: 'lf',
      apiReport: {
        enabled: true,
        reportFileName: name,
        reportFolder: resolve('api'),
        reportTempFolder: resolve('node_modules/.cache/api'),
        // These only use types that the root's report spells out.
        includeForgottenExports: !['http', 'otel', 'postman', 'testing'].includes(name),
      },
      messages: { extractorMessageReporting: silent, tsdocMessageReporting: silent },
    },
  });
  const { succeeded } = Extractor.invoke(config, {
    localBuild: process.argv.includes('--write'),
    messageCallback: (message) => (message.handled = message.logLevel === ExtractorLogLevel.Info),
  });
  const report = readFileSync(`api/${name}.api.md`, 'utf8');
  const faults = [...report.matchAll(/\(undocumented\)\n(export .*)/g)].map(
    ([, line]) => `no doc comment on: ${line}`,
  );
  if (!succeeded)
    faults.push('the API has changed; if that breaks no program, run npm run check:api -- --write');
  console.log(`${subpath}: ${faults.join('\n') || 'as reported'}`);
  if (faults.length > 0) process.exitCode = 1;
}
