import { createHash } from 'node:crypto';
import { spell } from '../../core/model/key-id.js';
import type { TransportHost } from '../../core/model/ports/transport.js';
import type { BufferKeys } from '../redis/buffer-keys.js';
import type { RedisLink } from '../redis/redis-link.js';
import type { Mark } from './parked-list.js';

/**
 * Knows which parked Map values are still the newest of their key. Parking an entry marks its key,
 * and a later entry for that key takes the mark away. A redrive is checked against the marks when
 * its turn comes, not when it is asked for, since newer values may be queued ahead of it.
 */
export class NewestValues {
  constructor(
    private readonly link: RedisLink,
    private readonly keys: BufferKeys,
    private readonly host: TransportHost,
  ) {}

  marksFor(parkedId: string, entries: readonly unknown[]): Mark[] {
    return entries.map((entry) => [this.fieldOf(entry), `${parkedId} ${versionOf(entry)}`]);
  }

  /** Unmarks the keys of entries that are about to reach the processor. */
  async supersede(entries: readonly unknown[]): Promise<void> {
    const { link, keys } = this;
    if (!Number(await link.outwait(link.client.exists(keys.parkedKeys)))) return;
    const fields = entries.map((entry) => this.fieldOf(entry));
    const values = await this.read(fields);
    const superseded = fields.filter((_, index) => {
      const value = values[index];
      return value && !isStale(versionOf(entries[index]), BigInt(value.split(' ')[1] ?? 0));
    });
    if (superseded.length > 0) {
      await link.outwait(link.client.call('HDEL', [keys.parkedKeys, ...superseded]));
    }
  }

  /** Whether each of these marks is still in place. */
  async stand(marks: readonly Mark[]): Promise<boolean[]> {
    const values = await this.read(marks.map(([field]) => field));
    return marks.map(([, value], index) => values[index] === value);
  }

  private async read(fields: readonly string[]): Promise<(string | null)[]> {
    const values = this.link.client.call('HMGET', [this.keys.parkedKeys, ...fields]);
    return (await this.link.outwait(values)) as (string | null)[];
  }

  /** A key may be long, or text that UTF-8 cannot hold. */
  private fieldOf(entry: unknown): string {
    return createHash('sha256')
      .update(spell(this.host.buffer, (entry as { key: unknown }).key), 'utf16le')
      .digest('base64url');
  }
}

function versionOf(entry: unknown): bigint {
  const { version } = entry as { version?: unknown };
  return typeof version === 'bigint' || Number.isInteger(version) ? BigInt(version as number) : 0n;
}

/** A late `putNewer` from another instance is older than the parked value. A `put` never is. */
function isStale(version: bigint, parkedVersion: bigint): boolean {
  return version !== 0n && version < parkedVersion;
}
