import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

/** Runs a script on the built package, and rejects unless it ends by itself with code 0. */
function run(script) {
  const source = `import * as flow from 'nestjs-partitioned-buffer/flow';\n${script}`;
  const args = ['--input-type=module', '--eval', source];
  return promisify(execFile)(process.execPath, args, { cwd: __dirname, timeout: 25_000 });
}

describe('the flow classes in a real process', () => {
  it('let it exit while an hour of cooldown or refill is left', async () => {
    const { stdout } = await run(`
      const hour = 3_600_000;
      const breaker = new flow.CircuitBreaker({ breakThreshold: 1, cooldownTimeMs: hour });
      await breaker.call(() => Promise.reject(new Error())).catch(() => {});
      const create = () => new flow.LeakyBucketRateLimiter({ capacity: 1, leakIntervalMs: hour });
      await new flow.RateLimiterManager({ create, cleanDelayMs: hour }).challenge('key');
      const pool = new flow.FiberPool({ maxFibers: 1, defaultWaitTimeout: hour });
      await Promise.all([1, 2].map(pool.wrap(() => {})));
      console.log(breaker.state);`);
    expect(stdout).toBe('open\n');
  });

  it('keep it alive for a call that waits', async () => {
    const { stdout } = await run(`
      const bucket = new flow.LeakyBucketRateLimiter({ capacity: 2, leakIntervalMs: 20 });
      for (const name of 'abc') bucket.call(console.log, name);`);
    expect(stdout).toBe('a\nb\nc\n');
  });

  it("warn, and do not crash it, for want of an 'error' listener", async () => {
    const { stderr } = await run(`
      const fail = () => Promise.reject(new Error('secret'));
      new flow.DebounceController({ function: fail, delayMs: 1 }).schedule();`);
    expect(stderr).toContain('DebounceController: a callback failed');
    expect(stderr).not.toContain('secret');
  });
});
