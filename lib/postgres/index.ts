export type { PostgresClient } from './client.js';
export type {
  AddOptions,
  InsertOptions,
  PostgresTableOptions,
  PostgresWriteOptions,
  UpsertOptions,
} from './options.js';
export { type PostgresTable, postgresTable } from './postgres-table.js';
export { PostgresTableError } from './errors.js';
