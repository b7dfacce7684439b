// Compares each entry point's types, as built, with its report under api/.
// Usage: node scripts/check-api.mjs [--update]
import { mkdirSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';

const update = process.argv.includes('--update');
const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));
const entryPoints = Object.entries(exports).filter(([, target]) => target.import);
const silent = { default: { logLevel: 'none' } };

mkdirSync('api', { recursive: true });
for (const [path, target] of entryPoints) {
  const name = path === '.' ? 'main' : path.slice(2);
  const types = resolve(target.import.types);
  const config = ExtractorConfig.prepare({
    packageJsonFullPath: resolve('package.json'),
    configObject: {
      projectFolder: resolve('.'),
      mainEntryPointFilePath: types,
      newlineKind: 'lf',
      compiler: {
        overrideTsconfig: {
          compilerOptions: {
            module: 'NodeNext',
            target: 'ESNext',
            strict: true,
            skipLibCheck: true,
          },
          files: [types],
        },
      },
      apiReport: {
        enabled: true,
        reportFileName: name,
        reportFolder: resolve('api'),
        reportTempFolder: resolve('.tmp/api'),
        // A type that is not exported by name still binds users, through whatever mentions it.
        includeForgottenExports: true,
      },
      messages: { extractorMessageReporting: silent, tsdocMessageReporting: silent },
    },
  });
  const { apiReportChanged, errorCount } = Extractor.invoke(config, {
    localBuild: update,
    printApiReportDiff: !update,
    messageCallback: (message) => {
      message.handled = !['error', 'warning'].includes(message.logLevel);
    },
  });
  const isChanged = apiReportChanged && !update;
  console.log(
    `${name}: ${isChanged ? 'differs; if that is meant, run npm run check:api -- --update' : 'ok'}`,
  );
  if (isChanged || errorCount > 0) process.exitCode = 1;
}
