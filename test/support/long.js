/** Whether tests take their long form, as `TEST_LONG=1` asks: more cases, kills and writes. */
export const IS_LONG = process.env.TEST_LONG === '1';
