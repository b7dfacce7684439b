import { ClassicLevel } from 'classic-level';

export type Database = ClassicLevel<string, Buffer>;

const SCAN_BYTES = 1 << 20;
const SCAN_ENTRIES = 1000;

export async function openDatabase(path: string, createIfMissing: boolean): Promise<Database> {
  // Uncompressed, so that a damaged byte costs one record and not its whole block.
  const options = { valueEncoding: 'buffer', compression: false, createIfMissing };
  const database: Database = new ClassicLevel(path, options);
  await database.open();
  return database;
}

/** Every entry in key order, about a megabyte at a time. */
export async function* pagesOf(database: Database): AsyncGenerator<[string, Buffer][]> {
  const entries = database.iterator({ highWaterMarkBytes: SCAN_BYTES });
  try {
    let page;
    while ((page = await entries.nextv(SCAN_ENTRIES)).length > 0) yield page;
  } finally {
    await entries.close();
  }
}
