import { FlushMarks } from '../../lib/core/lanes/flushes.js';
import { queue, range } from './harness.js';

describe('many flushes of one backlog', () => {
  afterEach(() => jest.restoreAllMocks());

  /** How often a lane asks whether a flush's place has been reached, and how many marks it holds. */
  async function workOf(flushes, writesBetween) {
    const work = { looks: 0, marks: 0 };
    const { add } = FlushMarks.prototype;
    const marks = new Set();
    const spy = jest.spyOn(FlushMarks.prototype, 'add').mockImplementation(function (flush, place) {
      add.call(this, flush, { ...place, hasLeft: () => (work.looks++, place.hasLeft()) });
      marks.add(flush.marks.at(-1));
    });
    const { buffer, clock } = queue({ processingBatchSize: 100, capacity: 200_000 });
    buffer.pushAll(range(100_000));
    const flushed = range(flushes).map((n) => (writesBetween && buffer.push(n), buffer.flush()));
    const results = await clock.until(Promise.all(flushed));
    spy.mockRestore();
    const isShort = ({ processed }, n) => processed < 100_000 + (writesBetween ? n + 1 : 0);
    expect(results.filter(isShort)).toEqual([]);
    return { ...work, marks: marks.size };
  }

  it('share one mark, and cost each batch no more than one flush does', async () => {
    const [one, many] = [await workOf(1, false), await workOf(1000, false)];
    expect(one.looks).toBeGreaterThanOrEqual(1000);
    expect(many.marks).toBe(1);
    expect(many.looks).toBeLessThanOrEqual(one.looks + 1000);
  });

  it('cost a few steps each, and none for each batch, with a write before each', async () => {
    const [one, many] = [await workOf(1, true), await workOf(1000, true)];
    expect(many.looks).toBeLessThanOrEqual(one.looks + 3 * 1000);
  });
});
