import type { JournalHost, JournalSession } from '../../core/model/ports/journal.js';
import { LevelSession } from '../session/level-session.js';
import { type Claim, claimWithin } from '../storage/directory-lock.js';
import { Site } from '../storage/site.js';
import { Adopter } from './adopter.js';
import { JointSession } from './joint-session.js';
import { claimFreeWorker, workerDirectory } from './worker-directories.js';

export interface JournalSettings {
  readonly directory: string;
  readonly codecId: string | undefined;
  readonly shared: boolean;
  readonly lockTimeoutMs: number;
  readonly maxBytes: number;
}

/** The shared journals that this process has open. */
const sharers = new Set<{ readonly directory: string; readonly buffer: string }>();

/** Even a journal that is not shared adopts those beneath it, which `shared` may have left. */
export function openJournal(settings: JournalSettings, host: JournalHost): JournalSession {
  const { directory, shared, maxBytes } = settings;
  const site = new Site(shared ? workerDirectory(directory, 0) : directory, host, settings.codecId);
  const claim = shared ? claimShared(directory, site) : claimWithin(settings.lockTimeoutMs);
  const sharer = { directory, buffer: host.buffer };
  if (shared) sharers.add(sharer);
  const own = new LevelSession(site, { claim, maxBytes, leavesNothing: shared });
  const adopter = new Adopter(directory, shared, site, () => own.sync());
  return new JointSession(own, adopter, () => sharers.delete(sharer));
}

function claimShared(root: string, site: Site): Claim {
  const { host } = site;
  const other = [...sharers].find((each) => each.directory === root && each.buffer !== host.buffer);
  if (other !== undefined) {
    // Each would deliver the other's items to its own processor.
    const detail = `is in use by the buffer "${other.buffer}"; give each its own directory`;
    return () => Promise.reject(site.at(root).error('BUFFER_JOURNAL_IN_USE', detail));
  }
  if (host.type === 'map') {
    host.log.warn(
      'journal shared',
      () =>
        "its journal is shared, and there is no order between one process's writes to a key and " +
        "another's. Write with putNewer, and have the sink keep the greater version.",
    );
  }
  return claimFreeWorker(root);
}
