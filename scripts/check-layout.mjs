// Checks that each folder of lib imports only what docs/architecture.md allows it.
// Usage: node scripts/check-layout.mjs [folder, by default lib]
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, sep } from 'node:path';
import ts from 'typescript';

const CORE = ['core', 'flow'];
const NEST = ['nest', ...CORE, '@nestjs/common', '@nestjs/core', 'rxjs'];

/** Besides itself and Node: the folders and packages that each folder may import. */
const ALLOWED = {
  flow: [],
  core: ['flow'],
  nest: [...NEST, '@nestjs/schedule', 'cron'],
  health: [...NEST, '@nestjs/terminus'],
  testing: NEST,
  codec: [...CORE, 'msgpackr'],
  journal: [...CORE, 'codec', 'classic-level'],
  bullmq: [...CORE, 'codec', 'bullmq', 'ioredis'],
  otel: [...CORE, '@opentelemetry/api'],
  'index.ts': ['core', 'nest'],
};

const root = process.argv[2] ?? 'lib';
const folderOf = (path) => path.split(sep)[0];

function targetOf(file, specifier) {
  if (specifier.startsWith('.'))
    return folderOf(relative(root, join(root, dirname(file), specifier)));
  return specifier.match(/^(@[^/]+\/)?[^/]+/)[0];
}

const files = readdirSync(root, { recursive: true }).filter((file) => file.endsWith('.ts'));
const faults = files.flatMap((file) => {
  const folder = folderOf(file);
  if (!(folder in ALLOWED)) return [`${file}: ${folder} has no place in the layout`];
  const { importedFiles } = ts.preProcessFile(readFileSync(join(root, file), 'utf8'), true, true);
  return importedFiles
    .map(({ fileName }) => targetOf(file, fileName))
    .filter(
      (target) => !target.startsWith('node:') && ![folder, ...ALLOWED[folder]].includes(target),
    )
    .map((target) => `${file}: ${folder} must not import ${target}`);
});

console.log(faults.join('\n') || `${files.length} files keep to the layout.`);
process.exitCode = faults.length > 0 ? 1 : 0;
