import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describeWithRedis, eventually } from '../bullmq/support/harness.js';
import { Child } from '../support/child.js';
import { startRedis } from '../support/redis.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { useBuffers } from './buffers.js';
import { SERVER_CLIENTS } from './children/server-clients.js';

jest.setTimeout(180_000);

const CLIENTS = Object.keys(SERVER_CLIENTS);

describeWithPostgres('a buffer on postgresTable', () => {
  const site = usePostgres();
  const db = { client: undefined, rows: site.rows };
  const { cleanups, expectStored, open } = useBuffers(db);

  function start(settings) {
    const args = [JSON.stringify({ url: site.server.url, ...settings })];
    const child = new Child(join(__dirname, 'children/instance.js'), args);
    cleanups.push(() => child.kill());
    return child;
  }

  it.each(CLIENTS)(
    'stores each row once across a crash of the server, through %s',
    async (name) => {
      const { client, close } = await SERVER_CLIENTS[name](site.server.url);
      cleanups.push(close);
      db.client = client;
      let replies = 0;
      let crashed;
      const { write } = open(async () => {
        if (++replies !== 6) return;
        await (crashed = site.server.crash());
        throw new Error('Connection terminated unexpectedly');
      });
      await write(0, 200);
      expect(crashed).toBeDefined();
      await eventually(() => expectStored(200));
    },
  );

  it.each(CLIENTS)(
    'stores each row once when killed after a commit, through %s',
    async (through) => {
      const directory = mkdtempSync(join(tmpdir(), 'postgres-journal-'));
      cleanups.push(() => rmSync(directory, { recursive: true, force: true }));
      const dying = start({ through, directory, part: 'write and die', from: 0, count: 100 });
      await dying.waitFor('committed');
      await dying.kill();

      const next = start({ through, directory, part: 'recover' });
      await next.waitFor('ready');
      await eventually(() => expectStored(100), 90_000);
      next.process.stdin.end();
      expect(await next.exited).toEqual({ code: 0, signal: null });
      await expectStored(100);
    },
  );

  describeWithRedis('and the transport', () => {
    it('stores each row once from three instances with a client of each kind, one killed', async () => {
      const server = await startRedis();
      cleanups.push(server.stop);
      const settings = { redis: server.url, count: 100 };
      const dying = start({ ...settings, through: CLIENTS[0], part: 'write and die', from: 0 });
      await dying.waitFor('committed');
      const others = [1, 2].map((n) =>
        start({ ...settings, through: CLIENTS[n], part: 'write', from: n * 100 }),
      );
      await Promise.all(others.map((child) => child.waitFor('ready')));
      await dying.kill();

      await eventually(() => expectStored(300), 90_000);
      for (const child of others) child.process.stdin.end();
      await Promise.all(others.map((child) => child.exited));
      await expectStored(300);
    });
  });
});
