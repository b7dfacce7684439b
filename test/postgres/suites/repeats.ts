import { useBuffers } from '../buffers.js';

export function describeRepeats(db) {
  describe('a buffer', () => {
    const { expectStored, open } = useBuffers(db);

    it('stores each row once when every other reply is lost', async () => {
      let replies = 0;
      const { queue, write } = open(() => {
        if (replies++ % 2 === 0) throw new Error('Connection terminated unexpectedly');
      });
      for (const from of [0, 50]) await write(from, 50);
      expect(queue.stats().retries).toBeGreaterThan(0);
      await expectStored(100);
    });

    it('stores each row once when its batch is given up and redriven', async () => {
      let isLosing = true;
      const lose = () =>
        isLosing && Promise.reject(new Error('Connection terminated unexpectedly'));
      const { queue, counter, each, write } = open(lose, { attempts: 2 });
      await write(0, 50);
      expect([queue.stats().parked, counter.stats().parked]).toEqual([50, 10]);

      isLosing = false;
      await each('redrive');
      await write(50, 50);
      expect([queue.stats().parked, counter.stats().parked]).toEqual([0, 0]);
      await expectStored(100);
    });
  });
}
