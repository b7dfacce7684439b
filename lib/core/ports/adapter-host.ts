import type { Clock } from '../../flow/clock/clock.js';
import type { BufferLog } from '../logging/buffer-log.js';

/** What a journal or a transport is told about the buffer it serves. */
export interface AdapterHost {
  readonly buffer: string;
  readonly type: 'queue' | 'map' | 'counter';
  readonly partitions: number;
  readonly clock: Clock;
  readonly log: BufferLog;
}
