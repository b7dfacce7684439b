import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { range, useScratch } from '../journal/support/scratch.js';
import { IS_LONG } from '../support/long.js';
import { scene } from './scene.js';

(IS_LONG ? describe : describe.skip)(
  'a week of bad rows, in a small heap with the default capacity',
  () => {
    const letters = 168 * 120;

    it.each(['the processor', 'evidence'])(
      'refuses no write, and says what it dropped, when %s gives them up',
      async (refusal) => {
        const done = await scene('week', refusal, letters).waitFor('done');
        expect(done).toMatchObject({ rejected: 0, dropped: 0, processed: 99 * letters });
        expect(done.letters.dropped).toBeGreaterThan(0);
        expect(done.parked + done.letters.dropped + done.inFlight).toBe(letters);
        expect(done.logs[0]).toMatch(/dropped its oldest \d+ dead letter/);
      },
      900_000,
    );
  },
);

describe('a journal, through a kill in the middle of a search', () => {
  const scratch = useScratch();

  it('keeps each key in order, doubles nothing, and still tries an earlier letter', async () => {
    const file = join(scratch.root, 'sink');
    const rows = () =>
      readFileSync(file, 'utf8')
        .trim()
        .split('\n')
        .flatMap((line) => JSON.parse(line).batch);
    writeFileSync(file, '');

    const first = scene('journal', scratch.directory, file, 'killed');
    expect([(await first.exited).signal, first.output]).toEqual(['SIGKILL', '']);
    expect(rows().length).toBeLessThan(998);
    const { letters } = await scene('journal', scratch.directory, file, 'again').waitFor('done');

    expect([letters, rows().at(-1), rows().length]).toEqual([[750], 50, 999]);
    for (const key of range(7)) {
      const isOfKey = (n) => n % 7 === key && n !== 50 && n !== 750;
      expect(rows().filter(isOfKey)).toEqual(range(1000).filter(isOfKey));
    }
  }, 60_000);
});
