import { setTimeout } from 'node:timers/promises';
import { Decimal128, Long } from 'bson';
import { clickhouseTable, SinkError } from '../../lib/clickhouse/index.js';
import { isDataError, QueueBuffer } from '../../lib/core/index.js';
import { evidenceOf } from '../../lib/core/model/errors/evidence.js';
import { badRowsOf } from '../../lib/core/model/sink-notes.js';
import {
  call,
  deliver,
  failureOf,
  range,
  RULES,
  startLink,
  useWarnings,
} from '../sinks/support.js';
import { freePort } from '../support/free-port.js';
import { inShort, longOnly } from '../support/long.js';
import { useClickhouse } from '../support/use-clickhouse.js';

const WINDOW = 'SETTINGS non_replicated_deduplication_window = 1000';
const ENGINE = `ENGINE MergeTree ORDER BY tuple() ${WINDOW}`;

const site = useClickhouse();
const warnings = useWarnings();
let client;
let queries;

beforeEach(async () => {
  await site.run('DROP DATABASE IF EXISTS app', 'CREATE DATABASE app');
  client = site.connect({ database: 'app' });
  queries = jest.spyOn(client, 'exec');
});

const sent = (start) => queries.mock.calls.filter(([{ query }]) => query.startsWith(start)).length;
const sink = (options = {}) => clickhouseTable({ client, table: 't', ...options });
const markedIn = (error) => [...badRowsOf(error).keys()];

async function create(columns, engine = ENGINE) {
  await site.run(`CREATE TABLE app.t (${columns}) ${engine}`);
  return sink();
}

describe('values', () => {
  const at = new Date('2024-03-31T01:30:00.123Z');
  const decimal = { toString: () => '1234567890123456789.0123456789', toJSON: () => 'unused' };

  it('arrive whole', async () => {
    const cases = [
      ["DateTime('Asia/Tokyo')", at, '2024-03-31 10:30:00'],
      ["DateTime('UTC')", new Date(5000), '1970-01-01 00:00:05'],
      ["DateTime('UTC')", '2024-03-31T03:30:00+02:00', '2024-03-31 01:30:00'],
      ["DateTime64(3, 'UTC')", at, '2024-03-31 01:30:00.123'],
      ["DateTime64(3, 'UTC')", at.getTime(), '2024-03-31 01:30:00.123'],
      ["DateTime64(6, 'UTC')", new Date(-1500), '1969-12-31 23:59:58.500000'],
      ['Date', at, '2024-03-31'],
      ['Date', at.toISOString(), '2024-03-31'],
      ['Nullable(Date32)', new Date('1950-02-03'), '1950-02-03'],
      ['UInt64', 2n ** 64n - 1n, '18446744073709551615'],
      ['Int256', -(2n ** 200n), String(-(2n ** 200n))],
      ['Int128', 1e21, '1000000000000000000000'],
      ['Int64', Long.fromString('9007199254740993'), '9007199254740993'],
      ['Decimal(38, 10)', decimal, '1234567890123456789.0123456789'],
      ['Decimal(38, 10)', Decimal128.fromString('0.1000000001'), '0.1000000001'],
      ['Decimal(18, 2)', 19.99, '19.99'],
      ['Float64', -Infinity, '-inf'],
      ['Float64', NaN, 'nan'],
      ['String', at, at.toISOString()],
      ['String', new URL('https://example.com/a'), 'https://example.com/a'],
      ['String', { id: 2n ** 60n }, '{"id":1152921504606846976}'],
      ['String', 'a😀'.slice(0, 2), 'a\ufffd'],
      ['String', `'); DROP TABLE t; --\n"\\\0😀`, `'); DROP TABLE t; --\n"\\\0😀`],
      ['Array(Nullable(Date))', [at, null], "['2024-03-31',NULL]"],
      ['Array(Float32)', new Float32Array([0.5]), '[0.5]'],
      ['Array(LowCardinality(String))', new Set(['a']), "['a']"],
      ['Map(UInt8, Array(Int64))', new Map([[1, [2n ** 62n]]]), '{1:[4611686018427387904]}'],
      ["Tuple(day Date, kind Enum('a,(' = 1))", { day: at, kind: 'a,(' }, "('2024-03-31','a,(')"],
      ['Tuple(Date, Bool)', [at, true], "('2024-03-31',true)"],
      ['UInt8 DEFAULT 7', undefined, '7'],
    ];
    const table = await create(cases.map(([type], i) => `c${i} ${type}`).join());
    await table.insert([Object.fromEntries(cases.map(([, value], i) => [`c${i}`, value]))], call());
    expect(await site.rows('SELECT * FROM app.t')).toEqual([cases.map(([, , text]) => text)]);
  });

  it('that the server would change in silence are refused, all in one call', async () => {
    const table = await create(
      'small UInt8, big Int64, at DateTime, day Date, list Array(Int8), text String',
    );
    const circle = {};
    circle.text = circle;
    const bad = [
      ...[256, -1, 1.5, NaN, '', '300'].map((small) => ({ small })),
      ...[Date.now(), new Date(-1000), new Date(NaN), '2200-01-01'].map((at) => ({ at })),
      ...[{ big: 2n ** 63n }, { day: new Date('2150-01-01') }, { list: [1, 128] }],
      ...[{ text: Buffer.from('a') }, { text: () => 1 }, circle, null, [1], Promise.resolve()],
    ];
    const error = await failureOf(table.insert([{ small: 255 }, ...bad], call()));

    expect(error).toBeInstanceOf(SinkError);
    expect(error.message).toBe('t: small must be a whole number from 0 to 255.');
    expect(markedIn(error)).toEqual(bad);
    expect([...badRowsOf(error).values()].every(isDataError)).toBe(true);
    expect(sent('INSERT')).toBe(0);
  });
});

describe('properties', () => {
  it('fill columns by name, snake case, mapping or getter, and skip computed ones', async () => {
    const name = "odd`\\ 'name";
    await site.run(`CREATE TABLE app.\`odd\\\`\\\\ 'name\` (user_id String, \`a\\\`b\` UInt8,
      twice UInt8, next UInt8 MATERIALIZED twice + 1, raw String EPHEMERAL,
      size UInt8 DEFAULT length(raw)) ${ENGINE}`);
    class Row {
      userId = 'u';
      other = 2;
      draft = true;
      next = 0;
      raw = 'abc';
      get twice() {
        return this.other * 2;
      }
      get lazy() {
        throw new Error('It has no column.');
      }
    }
    const columns = { other: 'a`b', draft: null };
    const table = clickhouseTable({
      client: site.connect(),
      table: { database: 'app', name },
      columns,
    });
    await table.insert([new Row()], call());
    expect(await site.rows("SELECT *, next FROM merge('app', '^odd')")).toEqual([
      ['u', '2', '4', '3', '5'],
    ]);
  });

  it('without a column fail their rows, or wait for a migration if all rows have one', async () => {
    const table = await create('n UInt8');
    const stray = { n: 2, 'x) SELECT 1 --': 1 };
    const few = await failureOf(table.insert([{ n: 1 }, stray], call()));
    const all = await failureOf(table.insert([{ n: 1, more: 1 }], call()));
    expect([isDataError(few), markedIn(few)]).toEqual([true, [stray]]);
    expect([isDataError(all), all.code]).toEqual([false, 'BUFFER_SINK_COLUMN']);

    await sink({ unknown: 'ignore' }).insert([stray], call());
    await site.run('ALTER TABLE app.t ADD COLUMN more UInt8');
    await table.insert([{ n: 3, more: 1 }], call());
    expect(await site.rows('SELECT * FROM app.t ORDER BY n')).toEqual([
      ['2', '0'],
      ['3', '1'],
    ]);
  });
});

describe('bad rows', () => {
  const user = '123e4567-e89b-12d3-a456-426614174000';

  it.each(inShort(RULES))('cost only themselves under %s', async (_, rules) => {
    const table = await create('n UInt32, user UUID');
    const items = range(1000).map((n) => ({ n, user: n === 750 ? 'nobody' : user }));
    const letters = await deliver(items, rules, table.insert).done;
    expect(letters.map(({ item }) => item.n)).toEqual([750]);
    expect(await site.rows('SELECT count(), uniqExact(n) FROM app.t')).toEqual([['999', '999']]);
  });

  longOnly(it).each(RULES)(
    'take few calls and inserts under %s, though 1% of 10,000 are bad',
    async (_, rules) => {
      const table = await create('n UInt32, user UUID');
      const items = range(10_000).map((n) => ({ n, user: n % 100 === 37 ? 'nobody' : user }));
      const { done, calls } = deliver(items, rules, table.insert);

      expect(new Set((await done).map(({ item }) => item))).toEqual(
        new Set(items.filter((item) => item.user !== user)),
      );
      expect(calls.length).toBeLessThanOrEqual(150);
      expect(sent('INSERT')).toBeLessThanOrEqual(20);
      expect(await site.rows('SELECT count(), uniqExact(n) FROM app.t')).toEqual([
        ['9900', '9900'],
      ]);
    },
  );

  it('are found where a constraint, a default or the partition key refuses them', async () => {
    const table = await create(
      "n UInt32, a String DEFAULT '1', b String DEFAULT '1', c UInt8 DEFAULT toUInt8(a), user UUID, CONSTRAINT odd CHECK n != 7",
      `ENGINE MergeTree PARTITION BY toUInt8(b) ORDER BY n ${WINDOW}`,
    );
    const bad = [{ n: 7 }, { a: 'x' }, { b: 'x' }, { user: 'x' }];
    const rows = bad.flatMap((row) => [{ n: 1 }, row, { n: 2 }]);
    expect(new Set(markedIn(await failureOf(table.insert(rows, call()))))).toEqual(new Set(bad));
    expect(await site.count('app.t')).toBe(0);
  });

  it('cannot put the blame on another row by what they hold', async () => {
    const table = await create("kind Enum('a' = 1)");
    const rows = [{ kind: 'a' }, { kind: 'a' }, { kind: '(at row 1) (ABC) while pushing to view' }];
    expect(markedIn(await failureOf(table.insert(rows, call())))).toEqual([rows[2]]);
  });
});

describe('materialized views', () => {
  const items = range(1000).map((n) => ({ n, text: n === 700 ? 'x' : '1' }));
  const view = (query, columns = 'n UInt32, value UInt32') => [
    `CREATE TABLE app.out (${columns}) ${ENGINE}`,
    `CREATE MATERIALIZED VIEW app.v TO app.out AS ${query}`,
  ];
  const FAILING = {
    'its query': view('SELECT t.n, toUInt32(app.t.text) AS value FROM app.t'),
    "a column's type": view('SELECT n, text AS value FROM app.t AS events'),
    'a constraint': view('SELECT n FROM app.t', 'n UInt32, CONSTRAINT c CHECK n != 700'),
    'a view behind it': [
      ...view('SELECT n, text FROM app.t', 'n UInt32, text String'),
      `CREATE MATERIALIZED VIEW app.sums ${ENGINE} AS SELECT sum(toUInt32(text)) AS sum FROM app.out`,
    ],
  };

  it.each(inShort(Object.keys(FAILING)))('lose only the row that fails in %s', async (where) => {
    const table = await create('n UInt32, text String');
    await site.run(...FAILING[where]);
    const copying = (batch, context) => table.insert(structuredClone(batch), context);
    const some = items.slice(699, 703);
    const letters = await deliver(some, RULES[0][1], copying).done;

    expect(letters.map(({ item }) => item.n)).toEqual([700]);
    for (const name of ['t', 'out']) {
      const stored = await site.rows(`SELECT n FROM app.${name} ORDER BY n`);
      expect(stored.flat().map(Number)).toEqual(some.map(({ n }) => n).filter((n) => n !== 700));
    }
    expect(warnings).toEqual([]);
  });

  longOnly(it)('name that row among 1,000 before any is stored', async () => {
    const table = await create('n UInt32, text String');
    await site.run(...FAILING['its query']);
    expect(markedIn(await failureOf(table.insert(items, call())))).toEqual([items[700]]);
    expect(sent('INSERT')).toBe(0);
  });

  it('cost no dry run if no row can make them fail, and count a repeat once', async () => {
    const table = await create('n UInt32, at DateTime', 'ENGINE Null');
    await site.run(
      ...view(
        'SELECT toDate(at) AS day, count() AS n, uniqState(t.n) AS users FROM app.t GROUP BY day',
        'day Date, n UInt32, users AggregateFunction(uniq, UInt32)',
      ),
    );
    const { id } = call();
    for (const context of [call({ id }), call({ id }), call()]) {
      await table.insert([{ n: 1 }, { n: 2 }], context);
    }
    expect(await site.rows('SELECT sum(n) FROM app.out')).toEqual([['4']]);
    expect(sent('WITH')).toBe(0);
  });

  it('that fail unforeseen keep the batch whole until they are mended', async () => {
    const table = await create('n UInt32, text String');
    await table.insert([{ n: 1000 }], call());
    await site.run(...FAILING['its query']);
    const { id } = call();
    for (const context of [call({ id }), call({ id, attempt: 2 }), call({ partOf: [id] })]) {
      const error = await failureOf(table.insert(items, context));
      expect([error.code, evidenceOf(error)]).toEqual(['BUFFER_SINK_UNFINISHED', 'outage']);
    }

    await site.run(
      'ALTER TABLE app.v MODIFY QUERY SELECT n, toUInt32OrZero(text) AS value FROM app.t',
    );
    await table.insert(items, call({ id, attempt: 3 }));
    expect([await site.count('app.t'), await site.count('app.out')]).toEqual([1001, 1000]);
  });

  it('must remember their inserts too', async () => {
    const table = await create('n UInt32');
    await site.run(
      'CREATE MATERIALIZED VIEW app.v ENGINE SummingMergeTree ORDER BY n AS SELECT n, 1 AS c FROM app.t',
    );
    const { message } = await failureOf(table.insert([{ n: 1 }], call()));
    await site.run(/ALTER .*? = \d+/.exec(message)[0]);
    const { id } = call();
    for (const attempt of [1, 2]) await table.insert([{ n: 1 }], call({ id, attempt }));
    expect(await site.rows('SELECT sum(c) FROM app.v')).toEqual([['1']]);
  });
});

describe('the table', () => {
  longOnly(it)('takes a batch that spans 200 partitions, once', async () => {
    const table = await create(
      'day Date',
      `ENGINE MergeTree PARTITION BY day ORDER BY day ${WINDOW}`,
    );
    const rows = range(1000).map((n) => ({ day: new Date(Date.UTC(2024, 0, n % 200)) }));
    const { id } = call();
    for (const attempt of [1, 2]) await table.insert(rows, call({ id, attempt }));
    expect(await site.count('app.t')).toBe(1000);
  });

  it('needs a MergeTree, unless once is false, and is warned of a small window', async () => {
    const table = await create('n UInt8', 'ENGINE Memory');
    const error = await failureOf(table.insert([{ n: 1 }], call()));
    expect(error).toMatchObject({
      code: 'BUFFER_SINK_SETUP',
      message: expect.stringContaining('once: false'),
    });
    await table.insert([{ n: 1 }], undefined, { once: false });
    expect(await site.count('app.t')).toBe(1);

    await site.run(`CREATE TABLE app.small (n UInt8) ${ENGINE.replace('1000', '10')}`);
    for (const n of [1, 2]) await sink({ table: 'small' }).insert([{ n }], call());
    expect(warnings).toEqual([expect.stringContaining('remembers only 10 parts')]);
  });

  it('stores equal batches that have different ids or none', async () => {
    const table = await create('n UInt8');
    for (const context of [call(), call(), {}, {}]) {
      await table.insert([{ n: 1 }], context, { once: 'id' in context });
    }
    expect(await site.count('app.t')).toBe(4);
  });

  it('is waited for while it has too many parts', async () => {
    const table = await create('n UInt8', `${ENGINE}, parts_to_throw_insert = 1`);
    await table.insert([{ n: 1 }], call());
    const error = await failureOf(table.insert([{ n: 2 }], call()));
    expect([error.type, evidenceOf(error)]).toEqual(['TOO_MANY_PARTS', 'outage']);
  });

  it('is read once, even by a processor that makes its sink at each call', async () => {
    await create('n UInt8');
    await sink().insert([{ n: 1 }], call());
    queries.mockClear();
    await sink().insert([{ n: 2 }], call());
    expect(queries).toHaveBeenCalledTimes(1);
  });
});

longOnly(describe)('the client', () => {
  it('cannot lose rows through settings of its own', async () => {
    await create('user UUID');
    const clickhouse_settings = {
      async_insert: 1,
      wait_for_async_insert: 0,
      input_format_allow_errors_num: '9',
    };
    const lax = site.connect({
      database: 'app',
      clickhouse_settings,
      compression: { request: true },
    });
    const rows = [{}, { user: 'x' }];
    expect(markedIn(await failureOf(sink({ client: lax }).insert(rows, call())))).toEqual([
      rows[1],
    ]);
  });

  it('that cannot connect is an outage', async () => {
    const lost = site.connect({ url: `http://127.0.0.1:${await freePort()}` });
    expect(evidenceOf(await failureOf(sink({ client: lost }).insert([{}], call())))).toBe('outage');
  });

  it('that gets no replies lets no part be blamed or doubled', async () => {
    await create('n UInt8');
    const link = await startLink(new URL(site.server.url).port);
    try {
      const table = sink({
        client: site.connect({ url: `http://127.0.0.1:${link.port}`, database: 'app' }),
      });
      const whole = call();
      link.loseReplies(/INSERT\+INTO/, 2);
      const first = await failureOf(table.insert([{ n: 1 }, { n: 2 }], whole));
      const second = await failureOf(table.insert([{ n: 1 }], call({ partOf: [whole.id] })));
      for (const n of [1, 2]) await table.insert([{ n }], call({ partOf: [whole.id] }));

      expect([first, second].map(evidenceOf)).toEqual(['noAnswer', 'outage']);
      expect(await site.count('app.t')).toBe(2);
    } finally {
      await link.close();
    }
  });
});

longOnly(it)('gets a trickle in about one insert a second under auto', async () => {
  const table = await create('n UInt32');
  const buffer = new QueueBuffer({ auto: true, processor: table.insert });
  const start = performance.now();
  for (const n of range(100)) {
    buffer.push({ n });
    await setTimeout(30);
  }
  const [inserts, seconds] = [sent('INSERT'), (performance.now() - start) / 1000];
  await buffer.stop();

  expect(inserts).toBeLessThanOrEqual(seconds + 2);
  expect(await site.count('app.t')).toBe(100);
});

it('refuses wrong arguments by name', async () => {
  expect(() => sink({ client: {} })).toThrow('client must be a client of @clickhouse/client');
  expect(() => sink({ table: { database: 'app' } })).toThrow('table.name is required');
  expect(() => sink({ unknown: 'skip' })).toThrow("unknown must be one of 'fail', 'ignore'");
  await expect(sink().insert({}, call())).rejects.toThrow('rows must be an array');
  await expect(sink().insert([{}])).rejects.toThrow("context must be the processor's");
  await expect(sink().insert([{}], call(), { key: 'n' })).rejects.toThrow('key is not an option');
  await expect(sink({ table: 'app.t' }).insert([{}], call())).rejects.toThrow('{ database, name }');
});
