import { examplesOf, runExample } from './doc-example.js';

const [source] = examplesOf('recipes', 'Serverless');
const Records = Array.from({ length: 1200 }, (_, n) => ({ messageId: `m${n}`, body: `row ${n}` }));
const failures = (records) => records.map(({ messageId }) => ({ itemIdentifier: messageId }));

function invoke(insert, remainingMs = 60_000) {
  const { handler } = runExample(source, { db: { insert } });
  return handler({ Records }, { getRemainingTimeInMillis: () => remainingMs });
}

describe('the serverless recipe', () => {
  beforeEach(() => jest.spyOn(console, 'warn').mockImplementation());
  afterEach(() => jest.restoreAllMocks());

  it('has stored every message, in bulk, when it returns', async () => {
    const batches = [];

    expect(await invoke(async (rows) => batches.push(rows))).toEqual({ batchItemFailures: [] });
    expect(batches.map((rows) => rows.length)).toEqual([500, 500, 200]);
    expect(batches.flat()).toEqual(Records.map(({ body }) => body));
  });

  it('names only the messages of a batch that kept failing', async () => {
    const { batchItemFailures } = await invoke(async (rows) => {
      if (rows.includes('row 700')) throw new Error('down');
    });

    expect(batchItemFailures).toEqual(failures(Records.slice(500, 1000)));
  });

  it('returns with all that a hanging database left, when its time runs out', async () => {
    const { batchItemFailures } = await invoke(() => new Promise(() => {}), 2050);

    expect(batchItemFailures).toEqual(failures(Records));
  });
});
