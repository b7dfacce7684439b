import { examplesOf, runExample } from '../recipes/doc-example.js';

// One example's sink fails, which is logged.
beforeAll(() => void jest.spyOn(console, 'warn').mockImplementation(() => {}));

describe.each([
  'What a service writes',
  'From a write to the sink',
  'A processor alone',
  'Triggers and backoff',
])('the example under "%s"', (heading) => {
  const [source] = examplesOf('testing', heading);
  runExample(source, {}, { 'node:test': { test } });
});
