import { callbackFailed } from '../model/errors/errors.js';
import { keyId } from '../model/key-id.js';
import type { AdmissionSettings } from '../options/option-checks.js';

/** The `admission` option: each item of a write needs a permit from the limiter of its key. */
export class Permits {
  constructor(
    private readonly buffer: string,
    private readonly admission: AdmissionSettings,
  ) {}

  /** Takes a permit for each write, or throws and takes none. */
  take(writes: readonly { readonly subject: unknown }[]): void {
    const { limiter } = this.admission;
    const keys = writes.map(({ subject }) => this.keyOf(subject));
    if (keys.length > 1) this.assertAllAvailable(keys);
    for (const key of keys) {
      const retryAfterMs = limiter.tryAcquire(key);
      if (retryAfterMs > 0) throw limiter.limitedError(key, retryAfterMs);
    }
  }

  private assertAllAvailable(keys: readonly unknown[]): void {
    const { limiter } = this.admission;
    const counts = new Map<unknown, number>();
    for (const key of keys) counts.set(key, (counts.get(key) ?? 0) + 1);
    let longest = { key: undefined as unknown, waitMs: 0 };
    for (const [key, count] of counts) {
      const { waitMs = 0, most = Infinity } = limiter.outlook?.(key, count) ?? {};
      if (count > most) {
        const error = limiter.limitedError(key, Math.max(1, waitMs));
        const need = `needs ${count} permits of one key, whose limiter never has more than ${most}`;
        Reflect.set(error, 'message', `The bulk write ${need}. Split it: no wait will help.`);
        throw error;
      }
      if (waitMs > longest.waitMs) longest = { key, waitMs };
    }
    if (longest.waitMs > 0) throw limiter.limitedError(longest.key, longest.waitMs);
  }

  private keyOf(subject: unknown): unknown {
    const { key: keyOf } = this.admission;
    let key: unknown;
    try {
      key = keyOf(subject);
    } catch (error) {
      throw callbackFailed(this.buffer, 'admission.key', error);
    }
    // By identity, a key such as [tenant, region] would get a fresh limiter at every write.
    return typeof key === 'object' ? keyId(this.buffer, key) : key;
  }
}
