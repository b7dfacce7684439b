// The released tests, unchanged, with lib's entry points leading to today's package.
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join, relative } from 'node:path';
import { isPrivate, parseExceptions, staleExceptions, unexcused } from './exceptions.js';
import { buildSample } from './programs.js';
import { filesIn } from './site.js';

const EXCEPTIONS = new URL('exceptions.txt', import.meta.url);

export function checkTests(site, { filter = '' }) {
  const exceptions = parseExceptions(readFileSync(EXCEPTIONS, 'utf8'));
  const skipped = exceptions.filter(({ kind }) => kind === 'skip').map(({ file }) => file);
  const files = testFiles(site);
  const chosen = files.filter((file) => new RegExp(filter).test(file) && !skipped.includes(file));
  if (chosen.length === 0) return [`No released test file matches "${filter}".`];
  if (chosen.some((file) => file.startsWith('test/sample/'))) {
    const faults = buildSample(site);
    if (faults.length > 0) return faults;
  }

  const tests = runJest(site, chosen);
  const failed = failingAgain(site, unexcused(tests, exceptions));
  const passed = tests.filter(({ failure }) => failure === undefined);
  console.log(
    `Of ${tests.length} released tests in ${chosen.length} files, ${passed.length} pass, ` +
      `and ${tests.filter(isPrivate).length} are left out for using private names.`,
  );
  return [
    ...failed.map(({ file, name, failure }) => `\n${file} | ${name}\n${failure}`),
    ...staleExceptions(exceptions, files, tests),
  ];
}

function testFiles(site) {
  const folders = readdirSync(join(site, 'test')).filter(
    (name) => !/^(nest11|package)$/.test(name),
  );
  return folders.flatMap((name) =>
    filesIn(join(site, 'test', name), '.spec.ts').map((file) => join('test', name, file)),
  );
}

/** A released test cannot be mended if it proves unsteady on a busy machine, so it gets two tries. */
function failingAgain(site, failed) {
  if (failed.length === 0) return [];
  for (const { file, name, failure } of failed)
    console.log(`Trying once more: ${file} | ${name}\n  ${failure.trim().split('\n')[0]}`);
  const again = runJest(site, [...new Set(failed.map(({ file }) => file))]);
  return failed.filter(({ file, name }) => {
    const same = again.filter((test) => test.file === file && test.name === name);
    return same.length === 0 || same.some(({ failure }) => failure !== undefined);
  });
}

function runJest(site, files) {
  const report = join(site, 'jest-report.json');
  rmSync(report, { force: true });
  const jest = ['node_modules/jest/bin/jest.js', '--json', `--outputFile=${report}`, '--forceExit'];
  const options = { cwd: site, encoding: 'utf8', maxBuffer: Infinity };
  const { stderr } = spawnSync(process.execPath, [...jest, '--runTestsByPath', ...files], options);
  const { testResults } = readReport(report, stderr);
  return testResults.flatMap((result) => testsOf(relative(site, result.name), result));
}

function readReport(report, output) {
  try {
    return JSON.parse(readFileSync(report, 'utf8'));
  } catch (cause) {
    throw new Error(`Jest wrote no report:\n${output}`, { cause });
  }
}

function testsOf(file, { assertionResults, status, message }) {
  const tests = assertionResults
    .filter((test) => ['passed', 'failed'].includes(test.status))
    .map(({ fullName, status, failureMessages }) => ({
      file,
      name: fullName,
      failure: status === 'failed' ? failureMessages.join('\n') : undefined,
    }));
  // A file can fail outside its tests: as it loads, or in an afterAll.
  const hasFailedOutside = status === 'failed' && tests.every((test) => test.failure === undefined);
  return hasFailedOutside
    ? [...tests, { file, name: '(the file itself)', failure: message }]
    : tests;
}
