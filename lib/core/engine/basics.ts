import type { Scheduler } from '../lanes/scheduler.js';
import type { Ledger } from '../model/ledger.js';
import type { JournalSession } from '../model/ports/journal.js';
import type { TransportSession } from '../model/ports/transport.js';
import type { GivenOptions, Settings } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Drain } from './drain.js';

/** What the builders of the floors start from. Only they see it whole; no part does. */
export interface Basics {
  readonly options: GivenOptions;
  readonly runtime: Runtime;
  readonly settings: Settings;
  readonly ledger: Ledger;
  readonly drain: Drain;
  readonly scheduler: Scheduler;
  readonly journal: JournalSession | undefined;
  readonly transport: TransportSession | undefined;
}
