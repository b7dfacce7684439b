import type { DiskLimit, JournalHost } from '../../core/model/ports/journal.js';
import type { Timer } from '../../flow/clock/clock.js';
import { HEADER_BYTES } from '../format/frames.js';
import type { SegmentSet } from '../state/segment-set.js';
import type { DiskGauge } from '../storage/disk-gauge.js';
import type { Reserve } from '../storage/reserve.js';

const MIB = 1 << 20;
/** No compaction of LevelDB's writes more than about this before it deletes what it has read. */
const MAX_COMPACTION_BYTES = 128 * MIB;
/** For each byte that may be compacted: its copy, and its share of the notes of a drain. */
const COPY_FACTOR = 1.125;
/** Kept for each record, since any may be parked. */
const LETTER_BYTES = 64;
/** A reserve is cut back only when it is this much too large, so that it is not written often. */
const RESERVE_SLACK = 32 * MIB;
/** With this much left, what other journals need to drain makes no difference. */
const AMPLE_BYTES = 4096 * MIB;
const MEASURE_EVERY_MS = 1000;
/** After this refusal, the journal is not called full for want of more. */
const MAX_WANTED_BYTES = 64 * 1024;

/**
 * Decides whether new records fit. LevelDB frees nothing without writing first, so a journal that
 * took the last of the disk could never drain. The room for that is refused to new records, and
 * is held in a reserve against other users of the volume.
 */
export class DiskBudget {
  /** All that this journal may use: its own files and what is free, up to `maxBytes`. */
  total = Infinity;
  /** What is in LevelDB's files, less the output of a compaction that has not ended. */
  stored = Infinity;

  private volume = Infinity;
  /** What `total` would be if nothing else used the volume. */
  private most = Infinity;
  private logBytes = 0;
  private diaryBytes = 0;
  /** The commit that is being written. */
  private writing = 0;
  private measuredAt = -Infinity;
  private writtenSince = 0;
  /** The size of the last write, if it was refused. */
  private wanted = 0;
  private timer: Timer | undefined;
  private isStopped = false;

  constructor(
    private readonly maxBytes: number,
    private readonly segments: Pick<SegmentSet, 'records' | 'waitingBytes' | 'liveBytes'>,
    private readonly gauge: DiskGauge,
    private readonly reserve: Reserve,
    private readonly host: Pick<JournalHost, 'clock' | 'onRoom'>,
  ) {
    this.measure();
  }

  /** About how many more bytes of records fit. */
  get room(): number {
    return this.spareAfter(0) / (1 + COPY_FACTOR);
  }

  /** How much may be written beyond that, to move records or to park them. */
  get leeway(): number {
    const { total, stored } = this;
    return (total - stored - this.copied(stored, 0) - this.margin / 2) / 2;
  }

  get isFull(): boolean {
    return this.spareAfter(Math.min(this.wanted, MAX_WANTED_BYTES, this.margin / 2)) < 0;
  }

  /** Whether the write that it last refused would fit, were this much deleted from the files. */
  wouldTakeAfter(freed: number): boolean {
    return (
      this.wanted > 0 &&
      this.spareAfter(this.wanted) < 0 &&
      this.spareAfter(this.wanted - freed) >= 0
    );
  }

  get isHalfFull(): boolean {
    return this.segments.liveBytes + this.segments.waitingBytes > this.room;
  }

  /** What is in the commit that is being written, or waits for the next. */
  get unwritten(): number {
    return this.writing + this.segments.waitingBytes;
  }

  get isBehind(): boolean {
    return this.unwritten > Math.max(0, this.leeway);
  }

  /** LevelDB's LOG and MANIFEST grow until it is opened again. */
  get hasLongDiary(): boolean {
    return this.diaryBytes > this.margin / 2;
  }

  lacksRoom(records: number, payloadBytes: number): DiskLimit | undefined {
    const bytes = payloadBytes + records * (HEADER_BYTES + LETTER_BYTES);
    this.wanted = this.spareAfter(bytes) < 0 ? bytes : 0;
    if (this.wanted === 0) return undefined;
    this.watch();
    return this.maxBytes <= this.volume ? 'maxBytes' : 'disk';
  }

  neverFits(payloadBytes: number): boolean {
    const bytes = payloadBytes + HEADER_BYTES + LETTER_BYTES;
    // An emptied journal still has its diary.
    const isOver = (bytes + this.diaryBytes) * (1 + COPY_FACTOR) + this.margin > this.most;
    return isOver && this.spareAfter(bytes) < 0;
  }

  beforeCommit(bytes: number): void {
    this.writing = bytes;
  }

  afterCommit(): void {
    this.stored += this.writing;
    this.writtenSince += this.writing;
    this.writing = 0;
    const isStale = this.host.clock.now() - this.measuredAt >= MEASURE_EVERY_MS;
    if (isStale || this.writtenSince > this.room / 8) this.measure();
    this.review();
  }

  /** For when a compaction has just ended, so that the files hold no more than is stored. */
  recount(): void {
    if (this.isStopped) return;
    this.stored = Infinity;
    this.measure();
    this.review();
  }

  stop(): void {
    this.isStopped = true;
    this.timer?.cancel();
  }

  /** Cuts the reserve back to what the next start needs. */
  trimReserve(): void {
    this.reserve.resize(0, this.segments.records > 0 ? this.toDrain(this.stored, 0) : 0);
  }

  private get margin(): number {
    return Math.min(MIB, this.total / 8);
  }

  /** The most that LevelDB writes at once. A log of any size becomes a table before it goes. */
  private copied(bytes: number, unwritten: number): number {
    return Math.min(bytes, MAX_COMPACTION_BYTES + this.logBytes + unwritten);
  }

  private toDrain(bytes: number, unwritten: number): number {
    return this.copied(bytes, unwritten) * COPY_FACTOR + this.margin;
  }

  private spareAfter(more: number): number {
    const unwritten = this.unwritten + more;
    const bytes = this.stored + unwritten + this.segments.records * LETTER_BYTES;
    return this.total - bytes - this.toDrain(bytes, unwritten);
  }

  private measure(): void {
    const { files, logs, diary, volume, size } = this.gauge.measure();
    this.most = Math.min(size, this.maxBytes);
    this.stored = Math.min(this.stored, files);
    this.logBytes = logs;
    this.diaryBytes = diary;
    this.volume = volume - (volume - files < AMPLE_BYTES ? this.owedToNeighbours() : 0);
    this.total = Math.min(Math.max(this.volume, files), this.maxBytes);
    this.measuredAt = this.host.clock.now();
    this.writtenSince = 0;
  }

  /** A journal's reserve leaves part of its room to drain free, and no other may count on that. */
  private owedToNeighbours(): number {
    return this.gauge.neighbours().reduce((sum, { files, reserve }) => {
      return sum + Math.max(0, Math.min(files, MAX_COMPACTION_BYTES) * COPY_FACTOR - reserve);
    }, 0);
  }

  private review(): void {
    if (this.isStopped) return;
    const needed = this.toDrain(this.stored, 0);
    // The reserve leaves a compaction its room. Only a full volume takes back what it has.
    const compacting = this.stored + this.copied(this.stored, 0) + this.margin;
    const most = Math.min(2 * needed + RESERVE_SLACK, this.maxBytes - compacting);
    const least = this.segments.records > 0 ? Math.min(needed, this.total - compacting) : 0;
    this.reserve.resize(Math.max(0, least), Math.max(0, most));
    if (this.wanted > 0) this.host.onRoom?.();
  }

  /** Room may come from outside, with no commit to tell of it. */
  private watch(): void {
    if (this.timer !== undefined || this.isStopped) return;
    this.timer = this.host.clock.setTimer(() => {
      this.timer = undefined;
      this.measure();
      if (this.isFull) this.watch();
      if (this.wanted > 0) this.host.onRoom?.();
    }, MEASURE_EVERY_MS);
    this.timer.unref();
  }
}
