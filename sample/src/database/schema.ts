/** The length checks are a rule that only the database knows: such an event is dead-lettered. */
export const SCHEMA = `
DO $$ BEGIN
  -- Instances that start together take turns.
  PERFORM pg_advisory_xact_lock(hashtext('page-view schema'));

  CREATE TABLE IF NOT EXISTS events (
    id      bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    user_id text NOT NULL CHECK (length(user_id) <= 500),
    page    text NOT NULL CHECK (length(page) <= 500),
    at      timestamptz NOT NULL
  );
  CREATE TABLE IF NOT EXISTS latest_pages (
    user_id text PRIMARY KEY CHECK (length(user_id) <= 500),
    page    text NOT NULL CHECK (length(page) <= 500),
    at      timestamptz NOT NULL
  );
  CREATE TABLE IF NOT EXISTS page_totals (
    page  text PRIMARY KEY CHECK (length(page) <= 500),
    views bigint NOT NULL
  );

  -- postgresTable would make this one at its first write, which is too late for the copy below.
  CREATE TABLE IF NOT EXISTS partitioned_buffer_batches (
    batch_id   text,
    table_name text,
    step       text,
    stored_at  timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (batch_id, table_name, step),
    UNIQUE (table_name, stored_at, batch_id, step)
  );
  -- A database may have its ids in stored_batches, and a journal may still hold those batches.
  IF to_regclass('stored_batches') IS NOT NULL THEN
    INSERT INTO partitioned_buffer_batches
    SELECT id, replace(buffer, '-', '_'), '', stored_at FROM stored_batches
    WHERE stored_at > now() - interval '30 days'
    ON CONFLICT DO NOTHING;
  END IF;
END $$`;
