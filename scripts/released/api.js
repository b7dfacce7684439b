// Compares the released reports under api/ with the types of today's package.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import ts from 'typescript';
import { filesIn, PACKAGE } from './site.js';
import { TypeComparison } from './type-comparison.js';

const OPTIONS = {
  module: ts.ModuleKind.NodeNext,
  target: ts.ScriptTarget.ESNext,
  strict: true,
  types: ['node'],
};

export function checkApi(site) {
  const pairs = filesIn(join(site, 'api'), '.api.md').map((report) => {
    const name = report.replace('.api.md', '');
    const entry = name === 'main' ? PACKAGE : `${PACKAGE}/${name}`;
    const [, code] = /^```ts\n([^]*)^```/m.exec(readFileSync(join(site, 'api', report), 'utf8'));
    const [released, today] = ['released', 'today'].map((of) =>
      join(site, `api/${name}-${of}.d.ts`),
    );
    // Without an export list, a declaration file exports even what is not marked so.
    writeFileSync(released, `${code}\nexport {};`);
    writeFileSync(today, `export * from '${entry}';`);
    return { released, today };
  });
  return breakingChanges(pairs, OPTIONS);
}

/** A line for each way in which a `today` file's exports fail a program written for `released`. */
export function breakingChanges(pairs, options) {
  const program = ts.createProgram(pairs.flatMap(Object.values), options);
  const checker = program.getTypeChecker();
  const comparison = new TypeComparison(checker, new Set(pairs.map(({ released }) => released)));
  const exportsOf = (file) => {
    const module = checker.getSymbolAtLocation(program.getSourceFile(file));
    const meaning = (symbol) =>
      symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
    return new Map(checker.getExportsOfModule(module).map((each) => [each.name, meaning(each)]));
  };
  const faults = pairs.flatMap(({ released, today }) => {
    const current = exportsOf(today);
    return [...exportsOf(released)].flatMap(([name, old]) =>
      current.has(name) ? comparison.ofExport(old, current.get(name)) : [`${name} is gone`],
    );
  });
  return [...new Set(faults)];
}
