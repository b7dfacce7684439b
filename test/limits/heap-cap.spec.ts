import { join } from 'node:path';
import { Child } from '../support/child.js';

const WRITES = 10_000_000;
const CAPACITY = 1_000_000;
const MAX_KEYS = 100_000;
const TIMEOUT_MS = 600_000;

let child;
afterEach(() => child.kill());

async function runCapped(script, ...args) {
  const env = { ...process.env, NODE_OPTIONS: '--max-old-space-size=256' };
  child = new Child(join(__dirname, script), args.map(String), { env });
  const report = await child.waitFor('done');
  expect(await child.exited).toEqual({ code: 0, signal: null });
  return report;
}

describe('with a 256 MB heap and the default limits', () => {
  it.each(['reject', 'dropNewest', 'dropOldest'])(
    'takes 10 million writes at ten times the pace of its sink, with overflow %s',
    async (overflow) => {
      const { stats, ...seen } = await runCapped('overload.child.js', overflow, WRITES);
      expect(seen.mostHeld).toBe(CAPACITY);
      expect(seen.deliveredMeanwhile).toBeLessThanOrEqual(WRITES / 10);
      const lost = WRITES - seen.delivered;
      expect(stats).toMatchObject({
        processed: seen.delivered,
        rejected: overflow === 'reject' ? lost : 0,
        dropped: overflow === 'reject' ? 0 : lost,
      });
      expect(seen.refused).toBe(stats.rejected);
    },
    TIMEOUT_MS,
  );

  it(
    'admits a million distinct keys',
    async () => {
      const { stats, mostKeys } = await runCapped('admission.child.js', 1_000_000);
      expect(stats).toMatchObject({ processed: 1_000_000, rejected: 0 });
      expect(mostKeys).toBe(MAX_KEYS);
    },
    TIMEOUT_MS,
  );
});
