/**
 * `describe` for a suite that needs a program. Where that is absent, the suite is skipped with a
 * line that says how to install it; under CI=true it fails.
 */
export function describeWith(program, path, install) {
  if (path) return describe;
  const advice = `${program} was not found. Install it with: ${install}`;
  return (name, suite) => {
    if (process.env.CI === 'true') {
      it(name, () => {
        throw new Error(advice);
      });
    } else {
      process.stderr.write(`Skipping "${name}": ${advice}\n`);
      describe.skip(name, suite);
    }
  };
}
