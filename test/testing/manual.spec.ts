import { examplesOf, runExample } from '../recipes/doc-example.js';

describe.each(['What a service writes', 'From a write to the sink', 'A processor alone'])(
  'the example under "%s"',
  (heading) => {
    const [source] = examplesOf('testing', heading);
    runExample(source, {}, { 'node:test': { test } });
  },
);
