// The released tests, unchanged, with lib's entry points leading to today's package.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { basename, join, relative } from 'node:path';
import { FIRST_RELEASE, releasedBuild } from '../../test/support/released.js';
import { isPrivate, parseExceptions, staleExceptions, unexcused } from './exceptions.js';
import { buildSample } from './programs.js';
import { filesIn } from './site.js';

const EXCEPTIONS = new URL('exceptions.txt', import.meta.url);

/** These wait on real time or start many processes, so what today's suite runs is not run again. */
const SLOW = /^test\/(bullmq|journal|limits|sample|shutdown)\//;

export function checkTests(site, { filter }) {
  const exceptions = parseExceptions(readFileSync(EXCEPTIONS, 'utf8'));
  const skipped = exceptions.filter(({ kind }) => kind === 'skip').map(({ file }) => file);
  const files = testFiles(site);
  const isWanted = (file) =>
    filter === undefined
      ? !(SLOW.test(file) && isUnchanged(file, site, '.'))
      : new RegExp(filter).test(file);
  const chosen = files.filter((file) => isWanted(file) && !skipped.includes(file));
  if (chosen.length === 0) return [`No released test file matches "${filter}".`];
  if (chosen.some((file) => file.startsWith('test/sample/'))) {
    const faults = buildSample(site);
    if (faults.length > 0) return faults;
  }

  // The released tests look here for the first release's build, and the site has no git history.
  const first = releasedBuild(FIRST_RELEASE);
  mkdirSync(join(site, '.tmp'), { recursive: true });
  symlinkSync(first, join(site, '.tmp', basename(first)));

  const tests = runJest(site, chosen);
  const failed = failingAgain(site, unexcused(tests, exceptions));
  const passed = tests.filter(({ failure }) => failure === undefined);
  console.log(
    `Of ${tests.length} released tests in ${chosen.length} of ${files.length} files, ${passed.length} pass, ` +
      `and ${tests.filter(isPrivate).length} are left out for using private names.`,
  );
  const unused = chosen.filter((file) => !passed.some((test) => test.file === file));
  if (unused.length > 0) console.log(`No test passes in: ${unused.join(', ')}`);
  return [
    ...failed.map(({ file, name, failure }) => `\n${file} | ${name}\n${failure}`),
    ...staleExceptions(exceptions, files, tests),
  ];
}

/**
 * Whether today's checkout has a released spec as it was, with the programs that its folder
 * starts: its children, its fixtures, or the sample.
 */
export function isUnchanged(spec, site, checkout) {
  const [, name] = spec.split('/');
  const folders = [`test/${name}`, ...(name === 'sample' ? ['sample/src'] : [])];
  const others = folders.flatMap((folder) =>
    filesIn(join(site, folder), '')
      .map((file) => join(folder, file))
      .filter((file) => /^sample\/.*\.ts$|\.[cm]?js$/.test(file)),
  );
  return [spec, ...others].every((file) => {
    const today = join(checkout, file);
    return existsSync(today) && readFileSync(today).equals(readFileSync(join(site, file)));
  });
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
  const jest = [
    'node_modules/jest/bin/jest.js',
    '--json',
    `--outputFile=${report}`,
    '--forceExit',
    '--maxWorkers=3',
  ];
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
