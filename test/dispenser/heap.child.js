// Appends to a Dispenser that nobody empties until it refuses, and prints how that ended.
import { setImmediate } from 'node:timers/promises';
import { DispenserBuffer } from 'nestjs-partitioned-buffer/core';

const { bytes, options, subscriber, yields = true, ballast = 0 } = JSON.parse(process.argv[2]);

// Parsed, as a request's body is: a padded text shares its padding until then.
const text = (length, n) => JSON.parse(`"${`${n} `.padEnd(length, 'x')}"`);
const kept = Array.from({ length: ballast }, (_, n) => text(2 ** 20, n));
const lines = new Set();
const logger = { warn: (line) => lines.add(line.replace(/.*: /, '')), error: console.error };
const dispenser = new DispenserBuffer({ logger, ...options });

function attempt(n) {
  try {
    return dispenser.append([{ n, body: text(bytes, n) }]) === 0 ? 'taken' : 'dropped';
  } catch (error) {
    return error.limit ?? error.message;
  }
}

let release;
const hang = new Promise((resolve) => (release = resolve));
if (subscriber === 'hangs') dispenser.subscribe(() => hang).ask(10);
if (subscriber === 'works') dispenser.subscribe(() => {}).ask(Infinity);

let ending = 'taken';
for (let n = 0; ending === 'taken' && (subscriber !== 'works' || n < 5000); n++) {
  ending = attempt(n);
  if (yields && n % 50 === 49) await setImmediate();
  if (subscriber === 'works' && n % 1000 === 999) globalThis.gc();
}
for (let n = 1; n <= 50; n++) attempt(1e8 + n);
const { full } = dispenser.stats();

release();
dispenser.subscribe(() => {}).ask(Infinity);
while (dispenser.size() + dispenser.stats().inFlight > 0) await setImmediate();
const { written, processed, dropped } = dispenser.stats();
const lost = written - processed - dropped;
const then = attempt(0);
await dispenser.stop();
console.log(
  JSON.stringify({ ending, full, processed, lost, then, lines: [...lines], ballast: kept.length }),
);
