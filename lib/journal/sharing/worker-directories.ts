import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { type Claim, isInUse } from '../storage/directory-lock.js';
import { FORMAT, readManifest } from '../storage/manifest.js';
import { filesIn } from '../storage/readable.js';
import { RECORDS, WORKER } from '../storage/site.js';

export const workerDirectory = (root: string, number: number): string =>
  join(root, `worker-${number}`);

/** Takes the first journal beneath `root` that no process holds, or makes one. */
export function claimFreeWorker(root: string): Claim {
  return async (site, attempt) => {
    for (let number = 0; ; number++) {
      site.directory = workerDirectory(root, number);
      try {
        return await attempt();
      } catch (error) {
        if (!isInUse(error)) throw error;
      }
    }
  };
}

/** The journals at and beneath `root` that may have records. An emptied one has no database. */
export async function journalsIn(root: string): Promise<string[]> {
  const workers = (await filesIn(root)).filter((name) => WORKER.test(name));
  workers.sort((a, b) => a.localeCompare(b, 'en', { numeric: true }));
  return [root, ...workers.map((name) => join(root, name))].filter((directory) =>
    [RECORDS, `${RECORDS}.rebuilt`].some((name) => existsSync(join(directory, name))),
  );
}

/** Whether `root` tells an earlier release, which would overlook the workers, to keep out. */
export async function isMarked(root: string): Promise<boolean> {
  return (await readManifest(root))?.format === FORMAT;
}
