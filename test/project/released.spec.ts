import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { breakingChanges } from '../../scripts/released/api.js';
import { parseExceptions, staleExceptions, unexcused } from '../../scripts/released/exceptions.js';
import { isUnchanged } from '../../scripts/released/tests.js';

const RELEASED = `
  interface RetryOptions { attempts?: number | string; }
  export interface QueueOptions<T> {
    processor?: (batch: T[], context: Context) => unknown;
    retry?: RetryOptions;
    overflow?: 'reject' | 'drop';
  }
  export interface Context { id: string; trigger: 'size' | 'flush'; }
  export interface Stats { size: number; }
  export declare class Queue<T = unknown> {
    constructor(options: QueueOptions<T>);
    pushAll(items: T[], key?: unknown): number;
    stats(): Promise<Stats>;
  }
  export declare function chunk(size: number): void;
  export {};
`;

/** The faults of the types above, after each pair's first text is replaced with its second. */
function faultsAfter(...edits) {
  const folder = mkdtempSync(join(tmpdir(), 'api-'));
  const pair = { released: join(folder, 'released.d.ts'), today: join(folder, 'today.d.ts') };
  for (const [from] of edits) expect(RELEASED).toContain(from);
  writeFileSync(pair.released, RELEASED);
  writeFileSync(
    pair.today,
    edits.reduce((text, [from, to]) => text.replaceAll(from, to), RELEASED),
  );
  const faults = breakingChanges([pair], { strict: true, types: [], lib: ['lib.es2015.d.ts'] });
  rmSync(folder, { recursive: true });
  return faults;
}

describe('the comparison with the released types', () => {
  it('accepts what only adds or widens', () => {
    const faults = faultsAfter(
      ['RetryOptions', 'Retrying'],
      ['attempts?: number | string;', 'attempts?: number | string | bigint; isolate?: boolean;'],
      ["'drop'", "'drop' | 'block'"],
      ["'flush'", "'flush' | 'heap'"],
      ['size: number; }', 'size: number; parked: number; }'],
      ['Queue<T = unknown> {', 'Queue<T = unknown, R = unknown> { private engine;'],
      ['interface QueueOptions<T>', 'interface QueueOptions<T, R = unknown>'],
      ['options: QueueOptions<T>', 'options: QueueOptions<T, R>'],
      ['Context) => unknown', 'Context) => R'],
      ['items: T[], key?: unknown', 'items: Iterable<T>, key?: unknown, more?: string'],
    );
    expect(faults).toEqual([]);
  });

  it.each([
    ['export declare function chunk', 'declare function chunk', 'chunk is gone'],
    ['stats()', 'private stats()', 'Queue.stats is gone'],
    ['attempts?: number | string;', '', 'RetryOptions.attempts is gone'],
    ['number | string', 'number', 'RetryOptions.attempts has lost string'],
    ['retry?:', 'retry:', 'QueueOptions.retry is now required'],
    ['retry?:', 'name: string; retry?:', 'QueueOptions.name is new and required'],
    [" | 'drop'", '', 'QueueOptions.overflow has lost "drop"'],
    [" | 'flush'", '', 'Context.trigger has lost "flush"'],
    ['id: string', 'id?: string', 'Context.id may now be absent'],
    ['{ size: number', '{ size: number | null', 'Stats.size may now be null'],
    ['key?: unknown', 'key?: string', 'Queue.pushAll(key) has lost unknown'],
    ['key?: unknown', 'key: unknown', 'Queue.pushAll() needs more arguments'],
    ['): number', '): boolean', 'Queue.pushAll() has lost number'],
    ['Queue<T = unknown>', 'Queue<T>', 'Queue<T> has lost its default'],
    ['Queue<T =', 'Queue<T extends object =', 'Queue<T> was unknown, and is object'],
    ['Stats {', 'Stats<R> {', 'Stats<R> needs a default'],
  ])('refuses "%s" as "%s"', (from, to, fault) => {
    expect(faultsAfter([from, to])).toContain(fault);
  });
});

describe('the exceptions to the released tests', () => {
  const tests = [
    { file: 'a', name: 'a queue passes' },
    { file: 'a', name: 'a queue fails', failure: 'Expected 1' },
    { file: 'a', name: 'a queue peeks', failure: 'Not in a public entry point: HOSTED' },
  ];

  it('excuse only the tests that they name', () => {
    expect(unexcused(tests, parseExceptions('fails | b | fails | Why.'))).toEqual([tests[1]]);
    expect(unexcused(tests, parseExceptions('fails | a | fails | Why.'))).toEqual([]);
  });

  it.each([
    ['fails | a | fails | Why.', []],
    ['varies | a | passes | Why.', []],
    ['fails | b | not run this time | Why.', []],
    ['fails | a | queue | Why.', ['"a queue passes" passes']],
    ['varies | a | a map | Why.', ['no test has that name']],
    ['skip | c | Why.', ['there is no such file']],
  ])('are stale only when not needed: %s', (line, reasons) => {
    expect(staleExceptions(parseExceptions(line), ['a', 'b'], tests)).toEqual(
      reasons.map((reason) => expect.stringContaining(reason)),
    );
  });

  it('need a reason', () => {
    expect(() => parseExceptions('fails | a | fails')).toThrow('not in a form');
  });
});

describe('a slow released test', () => {
  const FILES = [
    'test/sample/a.spec.ts',
    'test/sample/b.spec.ts',
    'test/sample/fixtures/app.js',
    'sample/src/main.ts',
  ];

  it.each([
    ['test/sample/b.spec.ts', true],
    ['test/sample/a.spec.ts', false],
    ['test/sample/fixtures/app.js', false],
    ['sample/src/main.ts', false],
  ])('after %s is changed or removed, counts as unchanged: %p', (file, expected) => {
    const scratch = mkdtempSync(join(tmpdir(), 'unchanged-'));
    const [site, checkout] = ['site', 'checkout'].map((name) => join(scratch, name));
    for (const path of FILES.flatMap((each) => [join(site, each), join(checkout, each)])) {
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(path, 'released');
    }
    writeFileSync(join(checkout, file), 'changed');
    const afterChange = isUnchanged(FILES[0], site, checkout);
    rmSync(join(checkout, file));
    const afterRemoval = isUnchanged(FILES[0], site, checkout);
    rmSync(scratch, { recursive: true });
    expect([afterChange, afterRemoval]).toEqual([expected, expected]);
  });
});
