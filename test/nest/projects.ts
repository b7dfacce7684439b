import { cpSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { Child } from '../support/child.js';

export const ROOT = join(__dirname, '../..');

/** Copies the built package into a folder, where scripts can import it by its name. */
export function copyPackage(folder) {
  for (const name of ['dist', 'package.json']) {
    cpSync(join(ROOT, name), join(folder, name), { recursive: true });
  }
}

/**
 * Call it in a `describe`. It returns a function that runs a script from `fixtures` on the built
 * package and that major version of Nest, with its second argument as JSON.
 */
export function onNest(major, fixtures) {
  const children = [];
  let folder = fixtures;

  if (major === 11) {
    beforeAll(() => {
      const scratch = join(ROOT, 'test/nest11/.tmp');
      mkdirSync(scratch, { recursive: true });
      folder = mkdtempSync(join(scratch, 'app-'));
      copyPackage(folder);
      cpSync(fixtures, folder, { recursive: true });
    });
    afterAll(() => rmSync(folder, { recursive: true, force: true }));
  }
  afterEach(() => Promise.all(children.splice(0).map((child) => child.kill())));

  const run = (script, options = {}) => {
    children.push(new Child(join(folder, script), [JSON.stringify(options)]));
    return children.at(-1);
  };
  return Object.assign(run, { folder: () => folder });
}
