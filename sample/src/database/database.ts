import { mkdir } from 'node:fs/promises';
import { PGlite } from '@electric-sql/pglite';
import { Logger, type OnApplicationShutdown } from '@nestjs/common';
import pg from 'pg';
import { config } from '../config.js';
import { SCHEMA } from './schema.js';

interface Client {
  query(sql: string, parameters: unknown[]): Promise<unknown>;
}

const logger = new Logger('Database');

/** PostgreSQL: the server at `DATABASE_URL`, or else PGlite in this process. */
export class Database implements OnApplicationShutdown {
  constructor(
    private readonly client: Client,
    private readonly close: () => Promise<void>,
  ) {}

  query(sql: string, parameters: unknown[] = []): Promise<unknown> {
    return this.client.query(sql, parameters);
  }

  // The last of Nest's hooks, so that a request which arrives during shutdown is stored too.
  onApplicationShutdown(): Promise<void> {
    return this.close();
  }
}

export async function openDatabase(): Promise<Database> {
  const { databaseUrl, pgliteDir } = config;
  const database = databaseUrl ? connect(databaseUrl) : await embed(pgliteDir);
  await database.query(SCHEMA);
  return database;
}

function connect(connectionString: string): Database {
  const timeouts = { connectionTimeoutMillis: 5000, query_timeout: 10_000 };
  const pool = new pg.Pool({ connectionString, ...timeouts });
  pool.on('error', (error) => logger.warn(`Lost an idle connection: ${error.message}`));
  return new Database(pool, () => pool.end());
}

async function embed(directory: string | undefined): Promise<Database> {
  logger.log(`Starting PGlite in ${directory ?? 'memory; set PGLITE_DIR to keep the data'}`);
  if (directory) await mkdir(directory, { recursive: true });
  const pglite = await PGlite.create(directory);
  return new Database(pglite, () => pglite.close());
}
