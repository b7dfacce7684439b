const PRIVATE = 'Not in a public entry point';

/** Reads the lines of exceptions.txt, which describes them. */
export function parseExceptions(text) {
  const lines = text.split('\n').filter((line) => line.trim() !== '' && !line.startsWith('#'));
  return lines.map((line) => {
    const [kind, file, ...rest] = line.split(' | ').map((cell) => cell.trim());
    const cells = { skip: 1, fails: 2, varies: 2 }[kind];
    if (rest.length !== cells || rest.includes('')) {
      throw new Error(`This line of exceptions.txt is not in a form that it lists:\n${line}`);
    }
    return { kind, file, name: kind === 'skip' ? undefined : rest[0], line };
  });
}

/** Whether a test's result is of a private file, which a release does not promise to keep. */
export const isPrivate = ({ failure }) => failure?.includes(PRIVATE) ?? false;

const covers = ({ file, name }, test) => file === test.file && test.name.includes(name);

/** The tests, each `{ file, name, failure }`, that failed with no excuse. */
export function unexcused(tests, exceptions) {
  return tests.filter(
    (test) =>
      test.failure !== undefined &&
      !isPrivate(test) &&
      !exceptions.some((exception) => covers(exception, test)),
  );
}

/** A line for each exception that is no longer needed. `files` are all the released test files. */
export function staleExceptions(exceptions, files, tests) {
  const whyStale = (exception) => {
    if (!files.includes(exception.file)) return 'there is no such file';
    if (!tests.some(({ file }) => file === exception.file)) return undefined;
    const covered = tests.filter((test) => covers(exception, test));
    if (covered.length === 0) return 'no test has that name';
    const passed = covered.find(({ failure }) => failure === undefined);
    return passed && exception.kind === 'fails' ? `"${passed.name}" passes` : undefined;
  };
  return exceptions
    .filter(whyStale)
    .map((exception) => `A stale exception, since ${whyStale(exception)}: ${exception.line}`);
}
