import { wrapNote } from '../format/notes.js';
import type { Operation } from '../storage/level-store.js';
import type { Segment } from './segment.js';

/** One atomic write. Making it twice does no harm, so one that failed is simply made again. */
export class Commit {
  readonly operations: Operation[] = [];
  readonly added: Segment[] = [];
  readonly deleted: Segment[] = [];

  addSegment(segment: Segment, bytes: Buffer): void {
    segment.unwritten = bytes;
    this.added.push(segment);
    this.operations.push({ type: 'put', key: segment.key, value: bytes });
  }

  deleteSegment(segment: Segment): void {
    this.deleted.push(segment);
    this.delete(segment.key);
  }

  putNote(key: string, body: Uint8Array): void {
    this.operations.push({ type: 'put', key, value: wrapNote(key, body) });
  }

  delete(key: string): void {
    this.operations.push({ type: 'del', key });
  }

  markWritten(): void {
    for (const segment of this.added) segment.unwritten = undefined;
  }
}
