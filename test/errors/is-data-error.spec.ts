import { isDataError } from '../../lib/core/index.js';
import { isMissingReference } from '../../lib/core/model/errors/evidence.js';
import { DATA, ODD, OTHERS, REFERENCES } from './samples.js';

const judge = (error) => [isDataError(error), isMissingReference(error)];

describe('isDataError', () => {
  it.each(Object.keys(DATA))('blames the data for %s', (name) => {
    expect(judge(DATA[name])).toEqual([true, false]);
  });

  it.each(Object.keys(REFERENCES))('knows a missing foreign key from %s', (name) => {
    expect(judge(REFERENCES[name])).toEqual([true, true]);
    expect(judge(new Error('wrapped', { cause: REFERENCES[name] }))).toEqual([true, true]);
  });

  it.each(Object.keys(OTHERS))('does not blame the data for %s', (name) => {
    expect(judge(OTHERS[name])).toEqual([false, false]);
  });

  it.each(Object.keys(ODD))('is false, and does not throw, for %s', (name) => {
    expect(judge(ODD[name])).toEqual([false, false]);
  });
});
