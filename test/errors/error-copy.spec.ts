import { inspect } from 'node:util';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { QueryFailedError } from 'typeorm';
import { boundedError, restoreError, storeError } from '../../lib/core/model/errors/error-copy.js';
import {
  evidenceOf,
  isDataError,
  isMissingReference,
} from '../../lib/core/model/errors/evidence.js';
import { describeError, describeOrigin, nameError } from '../../lib/core/runtime/describe-error.js';
import { DATA, ODD, OTHERS, postgres, REFERENCES } from './samples.js';

const SAMPLES = { ...DATA, ...REFERENCES, ...OTHERS };
const judge = (error) => [
  nameError(error),
  isDataError(error),
  isMissingReference(error),
  evidenceOf(error),
];

describe('boundedError', () => {
  it.each(Object.keys(SAMPLES))('is named and judged as the original: %s', (name) => {
    const bounded = boundedError(SAMPLES[name]);
    expect(judge(bounded)).toEqual(judge(SAMPLES[name]));
    expect(judge(boundedError(bounded))).toEqual(judge(SAMPLES[name]));
  });

  it('keeps the class, the cause and the place, and drops the statement', () => {
    const cause = postgres('23505', { constraint: 'views_pkey' }, `long ${'x'.repeat(9999)}`);
    const error = new QueryFailedError('INSERT', ['parameter'], cause);
    const bounded = boundedError(error);

    expect(bounded).toBeInstanceOf(QueryFailedError);
    expect(bounded).toMatchObject({ constraint: 'views_pkey', driverError: { code: '23505' } });
    expect(describeError(bounded)).toBe(describeError(error));
    expect(describeOrigin(bounded)).toMatch('error-copy.spec.ts');
    expect(inspect(bounded, { showHidden: true })).not.toMatch(/INSERT|parameter|x{301}/);
  });

  it('lets go of long messages and parameters', () => {
    setFlagsFromString('--expose-gc');
    const collect = runInNewContext('gc');
    const heap = () => (collect(), process.memoryUsage().heapUsed);
    const megabyte = () => Buffer.alloc(500_000, 'row').toString('hex');
    const before = heap();

    const kept = Array.from({ length: 50 }, () => [
      boundedError(new QueryFailedError(megabyte(), [megabyte()], new Error(megabyte()))),
      boundedError(megabyte()),
    ]);

    expect(heap() - before).toBeLessThan(20e6);
    expect(kept[49][0].message).toHaveLength(300);
  });

  it.each(Object.keys(ODD))('gives something small that can be printed for %s', (name) => {
    expect(inspect(boundedError(ODD[name]), { depth: null }).length).toBeLessThan(15_000);
  });
});

describe('a stored error', () => {
  const error = Object.assign(new RangeError('x'.repeat(5000)), { code: 7, stack: 'at db.js' });

  it.each([
    ['brief', `{"name":"RangeError","message":"${'x'.repeat(2000)}","code":7}`],
    ['full', `{"name":"RangeError","message":"${'x'.repeat(4096)}","code":7,"stack":"at db.js"}`],
  ])('keeps its %s form, also when it is stored again', (form, text) => {
    expect(JSON.stringify(storeError(error, form))).toBe(text);
    expect(JSON.stringify(storeError(restoreError(JSON.parse(text), form), form))).toBe(text);
  });

  it.each(Object.keys(ODD))('has a name and a message for %s', (name) => {
    for (const form of ['brief', 'full']) {
      const text = expect.any(String);
      expect(storeError(ODD[name], form)).toMatchObject({ name: text, message: text });
    }
  });
});
