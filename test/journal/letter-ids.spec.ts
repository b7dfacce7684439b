import { MapBuffer, QueueBuffer } from '../../lib/core/index.js';
import { levelJournal } from '../../lib/journal/index.js';
import { lettersById } from '../support/letter-ids.js';
import { parkingOf, useScratch } from './support/scratch.js';

const scratch = useScratch();

describe('letters in a journal', () => {
  lettersById(async (type, options) => {
    const open = () => scratch.buffer(type === 'map' ? MapBuffer : QueueBuffer, options);
    const buffer = open();
    await buffer.ready();
    const again = () => buffer.stop().then(open);
    return { buffer, settle: () => buffer.flush(), again, logs: () => scratch.logged };
  });

  it('that an earlier release parked get ids, and keep them', async () => {
    const { codec } = levelJournal({ directory: scratch.directory });
    await scratch.write((session) => {
      const batch = { id: 'b', size: 2, parkedAt: 1_700_000_000_000, isAutomatic: false };
      for (const [item, more] of [['a'], ['b', { batch }], ['c', { batch }]]) {
        session.park(session.append(0, codec.encode(item)), parkingOf(new Error('x'), more));
      }
    });
    const first = scratch.buffer(QueueBuffer);
    const letters = await first.deadLetters();
    expect(letters.map(({ at }) => at)).toEqual([undefined, 1_700_000_000_000, 1_700_000_000_000]);
    await first.clearDeadLetters({ ids: [letters[1].id] });
    await first.stop();

    const left = await scratch.buffer(QueueBuffer).deadLetters();
    expect(left).toMatchObject([0, 2].map((n) => ({ id: letters[n].id, item: letters[n].item })));
  });
});
