export { SinkError } from '../sink/sink.error.js';
export {
  type ClickhouseTable,
  clickhouseTable,
  type ClickhouseTableOptions,
} from './clickhouse-table.js';
export type { ClickhouseClient } from './client.js';
