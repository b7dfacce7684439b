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
  CREATE TABLE IF NOT EXISTS stored_batches (
    id        text PRIMARY KEY,
    buffer    text NOT NULL,
    stored_at timestamptz NOT NULL DEFAULT now()
  );
END $$`;
