import { audit } from '../../sample/demo/audit.js';
import { Child } from '../support/child.js';
import { IS_LONG } from '../support/long.js';

const itLong = IS_LONG ? it : it.skip;

async function demo(...args) {
  const child = new Child('sample/demo/run.mjs', args);
  const { code } = await child.exited;
  const figure = (label) =>
    Number(new RegExp(`${label} +([\\d,]+)`).exec(child.output)?.[1].replaceAll(',', ''));
  return { code, output: child.output, figure };
}

describe('the demo', () => {
  jest.setTimeout(240_000);

  it('finds each acknowledged event stored after SIGTERM, in far fewer statements', async () => {
    const { code, output, figure } = await demo('--events', '3000');

    expect({ code, output }).toMatchObject({ code: 0, output: expect.stringContaining('SIGTERM') });
    expect(figure('Events acknowledged')).toBeGreaterThanOrEqual(3000);
    expect(figure('Rows stored')).toBeGreaterThanOrEqual(figure('Events acknowledged'));
    expect(figure('Statements used')).toBeLessThan(figure('Rows stored') / 10);
  });

  itLong('finds them after SIGKILL too, with the journal', async () => {
    const { code, output } = await demo('--crash', '--events', '3000');

    expect({ code, output }).toMatchObject({ code: 0, output: expect.stringContaining('SIGKILL') });
  });

  itLong('fails when a crash with no journal loses some', async () => {
    const { code, figure } = await demo('--crash', '--no-journal', '--events', '1000');

    expect(code).toBe(1);
    expect(figure('Acknowledged but missing')).toBeGreaterThan(0);
  });

  it('shows its usage for an argument that it does not know', async () => {
    expect(await demo('--crahs')).toMatchObject({
      code: 2,
      output: expect.stringMatching(/Usage/),
    });
  });
});

describe("the demo's audit", () => {
  const [first, second, cutOff, stranger] = [1, 2, 3, 4].map((at) => ({
    user: 'ann',
    page: '/',
    at,
  }));
  const load = { acknowledged: [first, second], unanswered: [cutOff] };
  const totals = (views) => [{ page: '/', views }];
  const sound = { events: [first, second], totals: totals(2), latest: [second] };
  const none = { missing: 0, doubled: 0, unknown: 0, wrongTotals: 0, wrongLatest: 0 };

  it.each([
    ['nothing in a sound database', {}, true, {}],
    [
      'nothing in an unanswered event that was stored',
      { events: [first, second, cutOff] },
      true,
      {},
    ],
    ['a missing row', { events: [second] }, true, { missing: 1 }],
    ['a doubled row', { events: [first, second, second] }, true, { doubled: 1 }],
    ['a row that nobody sent', { events: [first, second, stranger] }, true, { unknown: 1 }],
    ['a low total', { totals: totals(1) }, true, { wrongTotals: 1 }],
    ['a doubled total', { totals: totals(4) }, true, { wrongTotals: 1 }],
    ['no total', { totals: [] }, true, { wrongTotals: 1 }],
    ['a total off its rows, with no crash', { totals: totals(3) }, false, { wrongTotals: 1 }],
    ['a stale latest page', { latest: [first] }, true, { wrongLatest: 1 }],
    ['no latest page', { latest: [] }, true, { wrongLatest: 1 }],
  ])('finds %s', (_, change, crash, faults) => {
    expect(audit(load, { ...sound, ...change }, { crash })).toEqual({ ...none, ...faults });
  });
});
