import { AsyncLocalStorage } from 'node:async_hooks';
import { controlOf } from '../../core/engine/buffer-control.js';
import type { AnyBuffer } from '../definitions/buffer-definition.js';

/** Sees which buffers' processors write to which. It slows writes, so it runs only in a drain. */
export class FeedWatch {
  /** What the followed buffers have written to, directly or through others, since `follow`. */
  readonly fed = new Set<AnyBuffer>();
  private followed: readonly AnyBuffer[] = [];
  private readonly links = new Map<AnyBuffer, Set<AnyBuffer>>();
  private readonly writer = new AsyncLocalStorage<AnyBuffer>();
  private undo: (() => void)[] | undefined;

  constructor(private readonly buffers: readonly AnyBuffer[]) {}

  /** Starts the watch, if it has not started. */
  follow(sources: readonly AnyBuffer[]): void {
    this.followed = sources;
    this.fed.clear();
    this.undo ??= this.buffers.flatMap((buffer) => {
      const leave = controlOf(buffer)?.intercept((_, next) => this.writer.run(buffer, next));
      return [buffer.on('write', () => this.noteWrite(buffer)), ...(leave ? [leave] : [])];
    });
  }

  /** Whether one buffer's processor has been seen to write to another. */
  feeds(source: AnyBuffer, target: AnyBuffer): boolean {
    return source !== target && this.links.get(source)?.has(target) === true;
  }

  close(): void {
    for (const undo of this.undo ?? []) undo();
    this.undo = [];
    this.writer.disable();
  }

  private noteWrite(target: AnyBuffer): void {
    const source = this.writer.getStore();
    if (source === undefined) return;
    this.links.set(source, (this.links.get(source) ?? new Set<AnyBuffer>()).add(target));
    if (this.followed.includes(source) || this.fed.has(source)) this.fed.add(target);
  }
}
