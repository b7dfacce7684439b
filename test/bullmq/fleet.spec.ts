import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  describeWithRedis,
  eventually,
  launch,
  producer,
  range,
  scratch,
  useRedis,
} from './support/harness.js';

describeWithRedis('three instances in processes of their own', () => {
  const world = useRedis({ appendOnly: true });

  it('lose and reorder nothing through kills, a pause, a crash of Redis, joins and leaves', async () => {
    const diary = join(await scratch(world), 'diary');
    writeFileSync(diary, '');
    const notes = (event, by?) =>
      readFileSync(diary, 'utf8')
        .split('\n')
        .slice(0, -1)
        .filter((line) => line.startsWith(`{"event":"${event}"`))
        .map((line) => JSON.parse(line))
        .filter((note) => by === undefined || note.by === by);

    const fleet = new Map();
    const until = (check) => eventually(check, 60_000);
    const isAtWork = (name) => {
      const [stored, acknowledged] = [notes('stored', name), notes('acknowledged', name)];
      return until(
        () =>
          notes('stored', name).length > stored.length &&
          notes('acknowledged', name).length > acknowledged.length,
      );
    };
    const enlist = (name) => {
      fleet.set(name, launch(world, 'fleet-member.js', world.redis.url, diary, name));
      return isAtWork(name);
    };
    const interrupt = async (name, signal) => {
      fleet.get(name).send(signal);
      await until(() => notes(signal, name).length > 0);
      const [{ id }] = notes(signal, name);
      await until(() => notes('stored').some((note) => note.id === id && note.by !== name));
    };
    const leave = async (name) => {
      fleet.get(name).send('leave');
      expect(await fleet.get(name).ended).toEqual({ code: 0, stderr: '' });
    };

    await Promise.all(['a', 'b', 'c'].map(enlist));
    for (const [victim, successor] of ['ad', 'be', 'df']) {
      await interrupt(victim, 'SIGKILL');
      await enlist(successor);
    }

    await interrupt('c', 'SIGSTOP');
    fleet.get('c').kill('SIGCONT');
    await until(() => notes('aborted', 'c').length > 0);
    await isAtWork('c');

    for (let crashes = 0; crashes < 2; crashes++) {
      await world.redis.restart();
      await Promise.all(['c', 'e', 'f'].map(isAtWork));
    }

    await leave('e');
    await enlist('g');
    await leave('c');
    for (const name of 'fg') fleet.get(name).send('rest');
    await until(() => notes('resting').length === 2);
    const watcher = producer(world, { partitions: 4 });
    await watcher.ready();
    await until(() =>
      expect(watcher.stats().transport).toMatchObject({ connected: true, backlog: 0 }),
    );
    await Promise.all(['f', 'g'].map(leave));

    const stored = new Set(notes('stored').flatMap(({ items }) => items.map(String)));
    const acknowledged = notes('acknowledged').flatMap(({ items }) => items.map(String));
    expect(acknowledged.filter((item) => !stored.has(item))).toEqual([]);

    for (const event of ['begun', 'stored']) {
      const firsts = new Map();
      for (const [key, n] of notes(event).flatMap(({ items }) => items)) {
        firsts.set(key, (firsts.get(key) ?? new Set()).add(n));
      }
      expect(firsts.size).toBe(7 * 8);
      for (const numbers of firsts.values()) expect([...numbers]).toEqual(range(numbers.size));
    }

    // An item that came twice came under one id, so a sink can tell.
    const ids = new Set(
      notes('begun').flatMap(({ id, items }) => items.map((it) => `${it} ${id}`)),
    );
    expect(ids.size).toBe(stored.size);
  }, 240_000);
});
