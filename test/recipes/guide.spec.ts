import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { Child } from '../support/child.js';
import { freePort } from '../support/free-port.js';
import { findPostgres } from '../support/postgres.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { compileExample, examplesOf } from './doc-example.js';

const PATIENCE_MS = 60_000;

async function eventually(check) {
  const deadline = Date.now() + PATIENCE_MS;
  for (;;) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
      await sleep(100);
    }
  }
}

describeWithPostgres('the guide', () => {
  const site = usePostgres();
  const [functions, firstRun] = examplesOf('guide', 'See rows arrive', 'sh');
  let folder, env, app;

  beforeAll(async () => {
    // Inside the checkout, so that the package's own name resolves.
    const scratch = join(__dirname, '../../.tmp');
    mkdirSync(scratch, { recursive: true });
    folder = mkdtempSync(join(scratch, 'guide-'));
    mkdirSync(join(folder, 'dist'));
    env = {
      PATH: `${process.env.PATH}${delimiter}${findPostgres()}`,
      DATABASE_URL: site.server.url,
      PORT: String(await freePort()),
    };
  });

  afterAll(async () => {
    await app?.kill();
    rmSync(folder, { recursive: true, force: true });
  });

  function build(heading) {
    for (const source of examplesOf('guide', heading)) {
      const [, name] = /^\/\/ src\/(.+)\.ts\n/.exec(source);
      writeFileSync(join(folder, 'dist', `${name}.js`), compileExample(source, 'es6'));
    }
  }

  async function shell(command) {
    const { stdout } = await promisify(execFile)('bash', ['-c', functions + command], { env });
    return stdout.trim();
  }

  /** Does as a reader would, but waits for the app and the rows where the reader sleeps. */
  async function follow(script) {
    for (const command of script.trim().split(/\n|; /)) {
      const [, rows] = /^count # (\d+)$/.exec(command) ?? [];
      if (rows) {
        await eventually(async () => expect(await shell('count')).toBe(rows));
      } else if (command === 'start') {
        app = new Child('dist/main.js', [], { cwd: folder, env });
        await eventually(() => expect(app.output).toContain('successfully started'));
        await eventually(() => shell('curl -sS $URL'));
      } else if (command.startsWith('kill ')) {
        await app.kill(command.includes('-9') ? 'SIGKILL' : 'SIGTERM');
      } else if (/^(send|psql) |^sleep 1$/.test(command)) {
        expect(await shell(command)).toMatch(/^(CREATE TABLE)?$/);
      } else {
        expect(command).toMatch(/^(npx|npm|cd|export|sleep|wait) /);
      }
    }
  }

  const followSection = (heading, block = 0) => follow(examplesOf('guide', heading, 'sh')[block]);

  /** The page shortens a line with "…". */
  function expectLogOf(heading) {
    const [line] = examplesOf('guide', heading, 'text');
    const escaped = line.trim().replace(/[.()]/g, '\\$&');
    return eventually(() => expect(app.output).toMatch(new RegExp(escaped.replaceAll('…', '.*'))));
  }

  it('stores every good view once, through an outage, a bad row, a deploy and a crash', async () => {
    await followSection('Create the app');
    build('Write the code');
    await follow(firstRun);

    await site.server.crash(async () => {
      await followSection('An outage');
      await expectLogOf('An outage');
    });
    await followSection('An outage', 1);

    await followSection('A bad row');
    await expectLogOf('A bad row');

    await followSection('A deploy');
    expect(await app.exited).toEqual({ code: null, signal: 'SIGTERM' });
    await expectLogOf('A deploy');

    build('A crash');
    await site.server.crash(() => followSection('A crash'));
    await followSection('A crash', 1);

    const pages = 'SELECT user_id, page, count(*)::int FROM page_views GROUP BY 1, 2 ORDER BY 2';
    expect(await site.rows(pages)).toEqual(
      ['/crash', '/during-the-outage', '/goodbye', '/home', '/pricing'].map((page) => [
        'ada',
        page,
        100,
      ]),
    );
  }, 300_000);
});
