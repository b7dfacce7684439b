import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';

export const INSTALL_CHROMIUM = 'apt-get install chromium (or set CHROMIUM_PATH)';

const NAMES = ['chromium', 'chromium-browser', 'google-chrome'];

/** The browser at `CHROMIUM_PATH`, or else one on PATH, or undefined. */
export function findChromium() {
  const folders = (process.env.PATH ?? '').split(delimiter);
  const onPath = NAMES.flatMap((name) => folders.map((folder) => join(folder, name)));
  return process.env.CHROMIUM_PATH?.trim() || onPath.find((path) => existsSync(path));
}

export function launchChromium() {
  const executablePath = findChromium();
  if (!executablePath) throw new Error(`Chromium was not found: ${INSTALL_CHROMIUM}`);
  return chromium.launch({ executablePath });
}
