import { releasedNodeArgs } from '../../test/support/released.js';
import { within } from './goals.mjs';

const RELEASED = 'the released build';

/** Each case that has an `ours`, as a race of that contender on this build and on the released. */
export function besideReleased(cases) {
  const released = { runs: 'ours', nodeArgs: releasedNodeArgs() };
  return cases
    .filter(({ contenders }) => 'ours' in contenders)
    .map((benchCase) => ({
      ...benchCase,
      count: benchCase.counts?.ours ?? benchCase.count,
      contenders: { ours: benchCase.contenders.ours, [RELEASED]: released },
      goals: [within(1.1, RELEASED)],
    }));
}
