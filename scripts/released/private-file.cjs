// Stands for each private file of the released lib. A name that /core exports is today's; a test
// that touches any other fails with this message, by which tests.js knows to leave it out.
const core = require('nestjs-partitioned-buffer/core');

module.exports = new Proxy(core, {
  get(_, name) {
    if (name in core) return core[name];
    throw new Error(`Not in a public entry point: ${String(name)}`);
  },
});
