import { join } from 'node:path';
import { Child } from '../support/child.js';

const started = [];
afterEach(() => Promise.all(started.splice(0).map((child) => child.kill())));

/** Runs a scene of scenes.child.js in a heap of 256 MB. */
export function scene(...args) {
  const env = { ...process.env, NODE_OPTIONS: '--max-old-space-size=256' };
  const child = new Child(join(__dirname, 'scenes.child.js'), args.map(String), { env });
  started.push(child);
  return child;
}
