import mariadb from 'mariadb';
import mysql from 'mysql2/promise';
import { DataTypes, Sequelize } from 'sequelize';
import { isDataError } from '../../lib/core/index.js';
import { evidenceOf, sinkFor } from '../../lib/core/model/errors/evidence.js';
import { describeWith } from '../support/describe-with.js';
import { freePort } from '../support/free-port.js';
import { findMariadb, INSTALL_MARIADB, startMariadb } from '../support/mariadb.js';
import { evidenceFrom, isolate, thrownBy, useSilentServer } from './support.js';

const rowsOf = (count) => Array.from({ length: count }, (_, id) => [id, id]);

describeWith(
  'MariaDB',
  findMariadb(),
  INSTALL_MARIADB,
)('the errors of a real MariaDB', () => {
  const silent = useSilentServer();
  let server, admin, sequelize, View;
  const stored = async () => (await admin.query('SELECT count(*) AS n FROM views'))[0][0].n;

  beforeAll(async () => {
    server = await startMariadb(['--max-allowed-packet=1M']);
    admin = await mysql.createConnection({ ...server.options, multipleStatements: true });
    await admin.query(`CREATE TABLE views (id int PRIMARY KEY, n int);
      CREATE USER app@localhost; GRANT INSERT ON views TO app@localhost`);
    const { user, ...options } = server.options;
    sequelize = new Sequelize({ ...options, username: user, dialect: 'mysql', logging: false });
    const id = { type: DataTypes.INTEGER, primaryKey: true };
    const n = { type: DataTypes.INTEGER, validate: { min: 0 } };
    View = sequelize.define('view', { id, n }, { timestamps: false });
  }, 120_000);
  beforeEach(() => admin.query('SET GLOBAL read_only = 0; DELETE FROM views'));
  afterAll(async () => {
    await Promise.all([admin?.end(), sequelize?.close()]);
    await server?.stop();
  });

  const toObjects = (rows) => rows.map(([id, n]) => ({ id, n }));
  const inserts = {
    mysql2: (rows) => admin.query('INSERT INTO views VALUES ?', [rows]),
    'mysql2 with a mark for each value': (rows) =>
      admin.query(`INSERT INTO views VALUES ${rows.map(() => '(?, ?)')}`, rows.flat()),
    'a prepared statement of mysql2': (rows) =>
      admin.execute(`INSERT INTO views VALUES ${rows.map(() => '(?, ?)')}`, rows.flat()),
    Sequelize: (rows) => View.bulkCreate(toObjects(rows), { validate: true }),
  };

  it.each([
    ['NaN', 'mysql2', [63, NaN]],
    ['-Infinity', 'mysql2', [63, -Infinity]],
    ['an array', 'mysql2', [63, [1, 2]]],
    ['an array', 'mysql2 with a mark for each value', [63, [1, 2]]],
    ['undefined', 'a prepared statement of mysql2', [63, undefined]],
    ['a duplicate', 'Sequelize', [1, 1]],
    ['a number that is too large', 'Sequelize', [63, 2 ** 40]],
    ['a row that its model refuses', 'Sequelize', [63, -1]],
  ])('isolates %s through %s', async (_, driver, bad) => {
    expect(await isolate(rowsOf(100).with(63, bad), inserts[driver])).toEqual([bad]);
    expect(await stored()).toBe(99);
  });

  it("shows that the mariadb driver's batch() may have stored rows", async () => {
    const connection = await mariadb.createConnection(server.options);
    const sql = 'INSERT INTO views VALUES (?, ?)';
    const rows = rowsOf(100).with(0, [0, null]).with(63, [1, 1]);
    const inBatch = await thrownBy(() => connection.batch(sql, rows));
    const alone = await thrownBy(() => connection.execute(sql, [1, 'text']));
    await connection.end();

    expect(await stored()).toBeGreaterThan(0);
    expect([evidenceOf(inBatch), isDataError(inBatch)]).toEqual(['partlyStored', true]);
    expect(sinkFor(inBatch)).toBeUndefined();
    expect(evidenceOf(alone)).toBe('data');
  });

  describe.each([
    ['mysql2', mysql],
    ['mariadb', mariadb],
  ])('through %s', (_, driver) => {
    const evidence = (sql, options = {}) =>
      evidenceFrom(async () => {
        const connection = await driver.createConnection({ ...server.options, ...options });
        connection.on('error', () => undefined);
        await connection.query(sql).finally(() => connection.destroy());
      });

    it.each([
      ['data', 'a duplicate', 'INSERT INTO views VALUES (1, 1), (1, 1)'],
      ['unknown', 'a column that one row may have named', 'INSERT INTO views (extra) VALUES (1)'],
      ['unknown', 'a required column that no row fills', 'INSERT INTO views (n) VALUES (1)'],
      ['unknown', "a trigger's signal", "SIGNAL SQLSTATE '45000'"],
      ['noAnswer', 'a timeout', 'SET STATEMENT max_statement_time = 0.01 FOR SELECT SLEEP(9)'],
      ['noAnswer', 'a killed connection', 'KILL CONNECTION_ID()'],
      ['outage', 'a wrong password', 'SELECT 1', { password: 'wrong' }],
      ['outage', 'a missing database', 'SELECT 1', { database: 'gone' }],
    ])('is %p for %s', async (expected, _, sql, options = {}) => {
      expect(await evidence(sql, options)).toBe(expected);
    });

    it('knows a server that is read-only, absent or silent', async () => {
      await admin.query('SET GLOBAL read_only = 1');
      expect(await evidence('INSERT INTO views VALUES (1, 1)', { user: 'app' })).toBe('outage');
      expect(await evidence('SELECT 1', { port: await freePort() })).toBe('outage');
      expect(await evidence('SELECT 1', { port: silent.port, connectTimeout: 20 })).toBe('outage');
    });
  });

  it('knows too many parameters', async () => {
    const insert = inserts['a prepared statement of mysql2'];
    expect(await evidenceFrom(() => insert(rowsOf(33_000)))).toBe('size');
  });

  it('knows an outage through Sequelize', async () => {
    const port = await freePort();
    const absent = new Sequelize({ host: '127.0.0.1', port, dialect: 'mysql', logging: false });
    expect(await evidenceFrom(() => absent.query('SELECT 1'))).toBe('outage');
    await absent.close();
  });
});
