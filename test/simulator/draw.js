import fc from 'fast-check';
import { seeded } from './world/seeded.js';

/** Absent half the time, which is also what it shrinks to. */
export const maybe = (...values) => fc.constantFrom(...values.map(() => undefined), ...values);
export const seldom = (...values) => maybe(...values.map(() => undefined), ...values);

/** Calls one of the `[weight, draw]` pairs. */
export function weighted({ random }, choices) {
  let ticket = random() * choices.reduce((sum, [weight]) => sum + weight, 0);
  return choices.find(([weight]) => (ticket -= weight) < 0)[1]();
}

const isGiven = ([, value]) => value !== undefined;

/** A buffer's options, how its sink answers call after call, and what is done to it. */
export function scenariosOf(options, manners, drawStep, maxSteps) {
  // A step is drawn whole from one number: shrinking removes steps, and drawing them stays cheap.
  const step = fc.noShrink(fc.noBias(fc.integer())).map((seed) => drawStep(seeded(seed)));
  return fc.noBias(
    fc.record({
      options: fc
        .record(options)
        .map((all) => Object.fromEntries(Object.entries(all).filter(isGiven))),
      sink: fc.array(fc.constantFrom(...manners), { maxLength: 6 }),
      steps: fc.array(step, { maxLength: maxSteps, size: 'max' }),
    }),
  );
}
