// Stands for each private file of the released lib. A name that /core exports is today's; a test
// that touches any other fails with this message, by which tests.js knows to leave it out.
const core = require('nestjs-partitioned-buffer/core');

/** What the tests borrow from lib as a tool. Without these, whole folders would be left out. */
const TOOLS = {
  get ManualClock() {
    return require('nestjs-partitioned-buffer/testing').ManualClock;
  },
  asyncDispose: Symbol.asyncDispose ?? Symbol.for('nodejs.asyncDispose'),
  systemClock: {
    now: () => performance.now(),
    setTimer(callback, delayMs) {
      const timer = setTimeout(callback, Math.min(Math.ceil(delayMs), 2 ** 31 - 1));
      return { cancel: () => clearTimeout(timer), unref: () => void timer.unref() };
    },
    defer: (callback) => void setImmediate(callback),
  },
  send: (client, { sql, values }) =>
    typeof client.query === 'function' ? client.query(sql, values) : client(sql, values),
};

module.exports = new Proxy(core, {
  get(_, name) {
    if (name in core) return core[name];
    if (name in TOOLS) return TOOLS[name];
    throw new Error(`Not in a public entry point: ${String(name)}`);
  },
});
