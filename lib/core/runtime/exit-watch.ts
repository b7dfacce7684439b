const watchers = new Set<() => void>();

function notify(): void {
  for (const watcher of [...watchers]) watcher();
}

/**
 * Calls `watcher` whenever the process has run out of work and would exit. All buffers share one
 * listener, which exists only while one of them watches.
 */
export function watchExit(watcher: () => void): void {
  if (watchers.size === 0) process.on('beforeExit', notify);
  watchers.add(watcher);
}

export function unwatchExit(watcher: () => void): void {
  if (watchers.delete(watcher) && watchers.size === 0) process.off('beforeExit', notify);
}
