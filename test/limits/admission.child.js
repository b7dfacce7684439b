// Writes once for each of many tenants, and reports how many limiters were ever held at once.
import { setImmediate } from 'node:timers/promises';
import { QueueBuffer } from '../../dist/esm/core/index.js';
import { RateLimiterManager, TokenBucketRateLimiter } from '../../dist/esm/flow/index.js';

const tenants = Number(process.argv[2]);
// No bucket refills during the run, so none can be let go for being idle.
const limiter = new RateLimiterManager({
  create: () => new TokenBucketRateLimiter({ capacity: 5, refillIntervalMs: 3_600_000 }),
});
const buffer = new QueueBuffer({
  flushOn: { size: 1000 },
  admission: { limiter, key: (item) => item.tenant },
  processor: () => {},
});

let mostKeys = 0;
for (let id = 1; id <= tenants; id++) {
  buffer.push({ tenant: `tenant-${id}` });
  mostKeys = Math.max(mostKeys, limiter.size());
  if (id % 10_000 === 0) await setImmediate();
}
await buffer.stop({ timeoutMs: 600_000 });
console.log(JSON.stringify({ event: 'done', stats: buffer.stats(), mostKeys }));
