/** Absent half the time. The first of a list of choices is what it shrinks to. */
export const maybe = (...values) => [...values.map(() => undefined), ...values];
export const seldom = (...values) => maybe(...values.map(() => undefined), ...values);

/** Calls one of the `[weight, draw]` pairs. */
export function weighted({ random }, choices) {
  let ticket = random() * choices.reduce((sum, [weight]) => sum + weight, 0);
  return choices.find(([weight]) => (ticket -= weight) < 0)[1]();
}

/**
 * Draws a buffer's options, how its sink answers call after call, and what is done to it.
 * `stepsOf(chance, options)` returns the function that draws one step.
 */
export function scenariosOf(choices, manners, stepsOf, maxSteps) {
  const entries = Object.entries(choices);
  return {
    draw(chance) {
      const oneOf = (values) => values[chance.int(values.length)];
      const upTo = (most, draw) => Array.from({ length: chance.int(most + 1) }, () => draw());
      const options = {};
      for (const [name, values] of entries) options[name] = oneOf(values);
      const sink = upTo(6, () => oneOf(manners));
      return { options, sink, steps: upTo(maxSteps, stepsOf(chance, options)) };
    },

    /** Scenarios that are a little simpler than this one, the boldest cuts first. */
    *simpler(scenario) {
      const { options, sink, steps } = scenario;
      for (const fewer of shorter(steps)) yield { ...scenario, steps: fewer };
      for (const fewer of shorter(sink)) yield { ...scenario, sink: fewer };
      for (const [name, [plainest]] of entries) {
        if (options[name] === plainest) continue;
        yield { ...scenario, options: { ...options, [name]: plainest } };
      }
      for (const [at, step] of steps.entries()) {
        for (const writes of shorter(step.writes ?? [])) {
          yield { ...scenario, steps: steps.with(at, { ...step, writes }) };
        }
      }
    },
  };
}

function* shorter(list) {
  for (let cut = list.length; cut > 0; cut >>= 1) {
    for (let at = 0; at < list.length; at += cut) yield list.toSpliced(at, cut);
  }
}
