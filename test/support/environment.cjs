const { setTimeout } = require('node:timers/promises');
const { TestEnvironment } = require('jest-environment-node');

const CLOSING_MS = 500;

/** Names a file that leaves a timer, a socket or a child behind. Jest only says that one has. */
module.exports = class extends TestEnvironment {
  #before = process.getActiveResourcesInfo();

  constructor(config, context) {
    super(config, context);
    this.testPath = context.testPath;
  }

  async teardown() {
    await super.teardown();
    // Without workers, Jest's own timers and pipes are in this process.
    if (process.send === undefined) return;
    for (let ms = 0; ms < CLOSING_MS && this.#left().length > 0; ms += 10) await setTimeout(10);
    const left = this.#left();
    if (left.length > 0) process.stderr.write(`${this.testPath} left open: ${left.join(', ')}\n`);
  }

  #left() {
    const before = [...this.#before];
    return process
      .getActiveResourcesInfo()
      .filter((kind) => !(before.includes(kind) && before.splice(before.indexOf(kind), 1)));
  }
};
