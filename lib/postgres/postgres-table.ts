import type { BatchContext } from '../core/index.js';
import type { AddOptions, InsertOptions, PostgresTableOptions, UpsertOptions } from './options.js';
import { type Action, readTableOptions } from './options.js';
import { TableWriter } from './table-writer.js';

/**
 * Stores a batch in one statement. Pass each write the context that the processor was given: a
 * batch that comes again with the same `id` changes nothing, and its `signal` ends the write.
 */
export interface PostgresTable<Row extends object> {
  /** Adds the rows, in their order, and resolves with those that this call stored. */
  insert<Given extends Row>(
    rows: readonly Given[],
    context: Pick<BatchContext, 'id'>,
    options: InsertOptions & { readonly returning: true },
  ): Promise<Given[]>;
  /** Adds the rows, in their order. */
  insert(
    rows: readonly Row[],
    context: Pick<BatchContext, 'id'>,
    options?: InsertOptions,
  ): Promise<void>;
  /** Adds each row, or updates the stored row that has its key. */
  upsert(
    rows: readonly Row[],
    context: Pick<BatchContext, 'id'>,
    options: UpsertOptions,
  ): Promise<void>;
  /** Adds each row, or adds its numbers to those of the stored row that has its key. */
  add(rows: readonly Row[], context: Pick<BatchContext, 'id'>, options: AddOptions): Promise<void>;
}

/** A PostgreSQL table to write batches to. It sends nothing until the first write. */
export function postgresTable<Row extends object = object>(
  options: PostgresTableOptions,
): PostgresTable<Row> {
  const writer = new TableWriter(readTableOptions(options));
  const write = (kind: Action['kind']) => (rows: unknown, context: object, given?: unknown) =>
    writer.write(kind, rows, context, given);
  return {
    insert: write('insert'),
    upsert: write('upsert'),
    add: write('add'),
  } as PostgresTable<Row>;
}
