import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describeWithPostgres, eventually, useSite, view, viewsOf } from './support.js';

describeWithPostgres('the sample with JOURNAL_DIR', () => {
  const site = useSite();
  const views = viewsOf(20, (n) => view('ann', '/home', n));
  const STORED = `SELECT (SELECT count(*)::int FROM events), (SELECT views::int FROM page_totals),
                         (SELECT extract(second FROM at)::int FROM latest_pages)`;
  let settings;
  beforeEach(() => {
    settings = { JOURNAL_DIR: mkdtempSync(join(tmpdir(), 'sample-journal-')) };
  });
  afterEach(async () => {
    await site.killAll();
    await site.rows('TRUNCATE events, latest_pages, page_totals');
    rmSync(settings.JOURNAL_DIR, { recursive: true, force: true });
  });

  it('loses nothing to a kill that follows the answer at once', async () => {
    const NODE_OPTIONS = '--import ./test/sample/die-on-answer.js';
    const sample = await site.start({ ...settings, NODE_OPTIONS });
    expect((await sample.post(views)).status).toBe(202);
    await sample.kill('SIGKILL');

    await (await site.start(settings)).drained();

    expect(await site.rows(STORED)).toEqual([[20, 20, 19]]);
  });

  it.each([
    ['', []],
    [
      ', when its id is in stored_batches',
      [
        `CREATE TABLE stored_batches AS SELECT batch_id AS id, replace(table_name, '_', '-') AS buffer,
         stored_at FROM partitioned_buffer_batches`,
        'DROP TABLE partitioned_buffer_batches',
      ],
    ],
  ])('stores once a batch that was committed and is delivered again%s', async (_, changes) => {
    const sample = await site.start(settings);
    // Statements wait here for as long as the gate has a row, and commit after the sample has died.
    await site.rows('CREATE TABLE gate AS SELECT 1');
    await site.rows(`CREATE FUNCTION wait_at_gate() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      WHILE EXISTS (SELECT FROM gate) LOOP PERFORM pg_sleep(0.05); END LOOP; RETURN NULL; END $$`);
    await site.rows(`CREATE CONSTRAINT TRIGGER wait AFTER INSERT ON partitioned_buffer_batches
      INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION wait_at_gate()`);
    await sample.post(views);
    await eventually(async () => {
      const waiting = `SELECT count(*)::int FROM pg_stat_activity WHERE wait_event = 'PgSleep'`;
      expect(await site.value(waiting)).toBe(2);
    });
    await sample.kill('SIGKILL');
    await site.rows('DELETE FROM gate');
    await eventually(async () =>
      expect((await site.rows(STORED))[0].slice(0, 2)).toEqual([20, 20]),
    );

    await site.rows('DROP FUNCTION wait_at_gate CASCADE');
    for (const change of ['DROP TABLE gate', ...changes]) await site.rows(change);

    const restarted = await site.start(settings);
    await restarted.drained();

    expect(await restarted.stats()).toMatchObject([{ processed: 20 }, {}, { processed: 1 }]);
    expect(await site.rows(STORED)).toEqual([[20, 20, 19]]);
  });
});
