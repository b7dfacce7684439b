import { setImmediate } from 'node:timers/promises';
import { ClassicLevel } from 'classic-level';
import { seeded } from './support/seeded.js';
import { lettersOf, parkingOf, range, readAll, sealOf, useScratch } from './support/scratch.js';

const scratch = useScratch();
const label = (payload) => Buffer.from(payload).toString().trimEnd();

afterEach(() => jest.restoreAllMocks());

/** Checks a new session against the model's records, and gives them that session's ids. */
async function compare(session, records, pageSize) {
  const parked = await lettersOf(session);
  const groups = await readAll(session, pageSize);
  const found = [
    ...parked.map((record) => ({ ...record, attempts: record.parking.attempts })),
    ...groups.flatMap(({ seal, records }) => records.map((one) => ({ ...one, seal: seal?.id }))),
  ];
  const seals = new Set(records.map(({ seal }) => seal).filter(Boolean));
  const expected = [
    ...records.filter(({ attempts }) => attempts),
    ...[...seals].flatMap((id) => records.filter(({ seal }) => seal === id)),
    ...records.filter(({ seal, attempts }) => !seal && !attempts),
  ];
  expect(found.map((r) => [label(r.payload), r.route, r.seal, r.attempts])).toEqual(
    expected.map((r) => [r.text, r.route, r.seal, r.attempts]),
  );
  expected.forEach((record, at) => (record.id = found[at].id));
}

it.each(range(5))(
  'agrees with a model through changes, failed writes and restarts: seed %i',
  async (seed) => {
    const below = seeded(seed);
    let records = [];
    let counter = 0;
    let failing = false;
    const { batch } = ClassicLevel.prototype;
    jest.spyOn(ClassicLevel.prototype, 'batch').mockImplementation(async function (...args) {
      const fails = failing;
      // A write that reports a failure may have reached the disk all the same.
      if (!fails || args[0].length % 2) await batch.apply(this, args);
      if (fails) throw new Error('Input/output error');
    });
    const some = (oneIn) => records.filter(() => below(oneIn) === 0);
    const payloadFor = (record) => {
      record.text = `v${counter++}`;
      return Buffer.from(record.text.padEnd(below(30_000)));
    };

    for (let life = 0; life < 5; life++) {
      const session = scratch.open();
      await compare(session, records, 1 + below(50));
      const append = () => {
        for (let n = below(30); n > 0; n--) {
          const record = { route: below(2 ** 31) };
          records.push(
            Object.assign(record, { id: session.append(record.route, payloadFor(record)) }),
          );
        }
      };
      const steps = [
        append,
        append,
        () => {
          for (const record of some(4))
            if (!record.seal) session.replace(record.id, payloadFor(record));
        },
        () => {
          const members = some(8).filter(({ attempts }) => !attempts);
          const seal = `s${counter++}`;
          session.seal(
            sealOf(seal),
            members.map(({ id }) => id),
          );
          for (const record of members) record.seal = seal;
        },
        () => {
          for (const record of some(15)) {
            Object.assign(record, { seal: undefined, attempts: ++counter });
            session.park(record.id, parkingOf('e', { attempts: record.attempts }));
          }
        },
        () => {
          const gone = some(4);
          session.remove(gone.map(({ id }) => id));
          records = records.filter((record) => !gone.includes(record));
        },
        () => setImmediate(),
        () => void session.sync().catch(() => undefined),
        async () => {
          failing = below(5) === 0;
          await session.sync().catch(() => undefined);
          failing = false;
        },
      ];
      for (let step = 0; step < 120; step++) await steps[below(steps.length)]();
      await session.close();
    }

    const last = scratch.open();
    await compare(last, records, 100);
    last.remove(records.map(({ id }) => id));
    await last.close();
    const database = new ClassicLevel(`${scratch.directory}/records`);
    expect(await database.keys().all()).toEqual([]);
    await database.close();
    expect(scratch.logged.filter((line) => !line.includes('Input/output error'))).toEqual([]);
  },
  120_000,
);
