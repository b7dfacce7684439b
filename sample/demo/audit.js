/**
 * Compares what the database holds with what was sent, and counts each kind of fault. An event's
 * time identifies it. One whose request got no answer may be stored or not, but not twice.
 *
 * Totals must equal the rows. A crash loosens that for unanswered events alone: each buffer has a
 * journal of its own, so such an event may be in one and not in the next.
 */
export function audit({ acknowledged, unanswered }, { events, totals, latest }, { crash }) {
  const sent = new Set([...acknowledged, ...unanswered].map(keyOf));
  const stored = new Set(events.map(keyOf));
  return {
    missing: acknowledged.filter((event) => !stored.has(keyOf(event))).length,
    doubled: events.length - stored.size,
    unknown: [...stored].filter((key) => !sent.has(key)).length,
    wrongTotals: crash
      ? countWrongTotals(totals, acknowledged, unanswered)
      : countWrongTotals(totals, events, []),
    wrongLatest: countWrongLatest(acknowledged, sent, latest),
  };
}

function keyOf({ user, page, at }) {
  return `${at} ${user} ${page}`;
}

function countWrongTotals(totals, sureEvents, unsureEvents) {
  const [sure, unsure] = [sureEvents, unsureEvents].map(viewsByPage);
  const stored = new Map(totals.map(({ page, views }) => [page, views]));
  return [...new Set([...sure.keys(), ...stored.keys()])].filter((page) => {
    const surplus = (stored.get(page) ?? 0) - (sure.get(page) ?? 0);
    return surplus < 0 || surplus > (unsure.get(page) ?? 0);
  }).length;
}

function viewsByPage(events) {
  const views = new Map();
  for (const { page } of events) views.set(page, (views.get(page) ?? 0) + 1);
  return views;
}

function countWrongLatest(acknowledged, sent, latest) {
  const stored = new Map(latest.map((row) => [row.user, row]));
  const isCovered = ({ user, at }) => stored.get(user)?.at >= at;
  const wrong = [
    ...acknowledged.filter((event) => !isCovered(event)),
    ...latest.filter((row) => !sent.has(keyOf(row))),
  ];
  return new Set(wrong.map(({ user }) => user)).size;
}
