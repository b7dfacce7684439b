/** Whether tests take their long form, as `TEST_LONG=1` asks: more cases, kills and writes. */
export const IS_LONG = process.env.TEST_LONG === '1';

/** All of the cases in the long form, and else the first `count`. */
export const inShort = (cases, count = 1) => (IS_LONG ? cases : cases.slice(0, count));

/** `it` or `describe`, for what only the long form runs. */
export const longOnly = (define) => (IS_LONG ? define : (define.skip ?? (() => undefined)));
