import type { OutcomeListener } from '../deliver/deliverer.js';
import { Forwarder } from '../deliver/forwarder.js';
import { Gates } from '../deliver/gates.js';
import { Handlers } from '../deliver/handlers.js';
import { LetterHandover } from '../deliver/letter-handover.js';
import { ProcessorCalls } from '../deliver/processor-calls.js';
import { RetryLoop } from '../deliver/retry-loop.js';
import { Waits } from '../deliver/waits.js';
import { AutoRedrive } from '../lanes/auto-redrive.js';
import { BatchCutter, batchIds } from '../lanes/batch-cutter.js';
import { DeadLetters } from '../lanes/dead-letters.js';
import { KeyTable } from '../lanes/key-table.js';
import { LaneSet } from '../lanes/lane-set.js';
import { Lane } from '../lanes/lane.js';
import { Outcomes } from '../lanes/outcomes.js';
import type { ParkedBatch } from '../lanes/parked-batch.js';
import { ParkedLetters } from '../lanes/parked-letters.js';
import { ParkedLine } from '../lanes/parked-line.js';
import { ParkedTries } from '../lanes/parked-tries.js';
import { Pressure } from '../lanes/pressure.js';
import { Scheduler } from '../lanes/scheduler.js';
import { Seals } from '../lanes/seals.js';
import { Triggers } from '../lanes/triggers.js';
import { WaitingItems } from '../lanes/waiting-items.js';
import type { KeyRules } from '../model/key-rules.js';
import { Ledger } from '../model/ledger.js';
import type { AdapterHost } from '../model/ports/adapter-host.js';
import type { JournalSession } from '../model/ports/journal.js';
import type { ItemRecord } from '../model/record.js';
import { type GivenOptions, Settings } from '../options/settings.js';
import { HeapGauge } from '../runtime/heap.js';
import { Runtime } from '../runtime/runtime.js';
import { Admission } from '../write/admission.js';
import { AwaitedWrites } from '../write/awaited-writes.js';
import { BulkWrites } from '../write/bulk-writes.js';
import { Drops } from '../write/drops.js';
import { HeapLimit } from '../write/heap-limit.js';
import { JournalRoom } from '../write/journal-room.js';
import { OutcomeWaits } from '../write/outcome-waits.js';
import { Overflow } from '../write/overflow.js';
import { Packer } from '../write/packer.js';
import { Permits } from '../write/permits.js';
import type { PreparedWrite } from '../write/prepared-write.js';
import { Redrive } from '../write/redrive.js';
import { Room } from '../write/room.js';
import { Router } from '../write/router.js';
import { WaitingWriters } from '../write/waiting-writers.js';
import { WriteGuard } from '../write/write-guard.js';
import { CloseDown } from './close-down.js';
import { Consumer } from './consumer.js';
import { Drain } from './drain.js';
import { ExitGuard } from './exit-guard.js';
import { Flushes } from './flushes.js';
import { LetterRestorer } from './letter-restorer.js';
import { Lifecycle } from './lifecycle.js';
import { ReplayShares } from './replay-shares.js';
import { KeySurvey } from './replay-survey.js';
import { Replay } from './replay.js';
import { Restorer } from './restorer.js';

/** What a kind tells the engine: its name, and for a Map or Counter its rules for keys. */
export interface Kind<T> {
  readonly type: AdapterHost['type'];
  readonly rules?: KeyRules<unknown, unknown, T>;
}

/** A Queue's, Map's or Counter's parts. Only the kinds get this; each part gets what it needs. */
export type Engine<T> = ReturnType<typeof buildEngine<T>>;

/** Builds the parts floor by floor. An arrow that names a later part is a way back up. */
// eslint-disable-next-line @typescript-eslint/explicit-function-return-type -- it is `Engine`
export function buildEngine<T>(options: GivenOptions, { type, rules }: Kind<T>) {
  const runtime = new Runtime(options);
  const { name, clock, log, events } = runtime;
  const settings = new Settings(name, options, type);
  const { partitions, hasTransport } = settings;
  const onRoomChange = (): void => (room.update(), exitGuard.update());
  const ledger = new Ledger(onRoomChange);
  const drain = new Drain(clock);
  const scheduler = new Scheduler(clock);

  // deliver
  const handlers = new Handlers<T>(options);
  const gates = new Gates(runtime, drain, options);
  const handover = new LetterHandover(runtime, handlers, settings);
  const newWaits = (): Waits => new Waits(runtime, settings.retry, drain, scheduler);
  const newRetryLoop = (listener: OutcomeListener<T>, parked?: ParkedLine<T>): RetryLoop<T> => {
    const calls = new ProcessorCalls(runtime, handlers, settings, ledger);
    return new RetryLoop(calls, newWaits(), gates, settings.retry, listener, parked);
  };

  const host = { buffer: name, type, partitions, clock, log };
  const journal: JournalSession | undefined = options.journal?.open({
    ...host,
    onRoom: onRoomChange,
    onAdopt: (parked) => replay?.adopt(parked),
  });
  const consumer = new Consumer(host, newRetryLoop, handover);
  const transport = options.transport?.connect(
    consumer.asHost(settings, options.merge !== undefined),
  );

  // lanes
  const keeper = {
    superseded: (letter: ItemRecord<T>): void => parked.superseded(letter),
    isAutomatic: (letter: ItemRecord<T>): boolean => parked.find(letter)?.isAutomatic === true,
  };
  const keys = rules && new KeyTable(name, rules, keeper, options.rememberVersions);
  const parked: ParkedLetters<T> = new ParkedLetters(ledger, keys, journal);
  const onParked = (batch: ParkedBatch<T>): void => autoRedrive.add(batch);
  const letters = new DeadLetters(runtime, ledger, handover, parked, onParked, keys);
  const nextId = batchIds();
  const seals = journal && new Seals(journal, log, nextId, settings, ledger, keys?.isVoid);
  const outcomes = new Outcomes(name, ledger, letters, drain, keys, journal, seals);
  const cutter = new BatchCutter(settings, log, nextId, outcomes, keys?.isVoid, seals);
  const writers = new WaitingWriters<PreparedWrite<T>>(runtime, settings, ledger, onRoomChange);
  const pressure = new Pressure(ledger, settings, writers);
  const tries = new ParkedTries(runtime, settings, ledger, parked, nextId, keys, seals);
  const newLane = (index: number, set: LaneSet<T>): Lane<T> => {
    const line = new ParkedLine(tries);
    const deliverer = transport
      ? new Forwarder(transport, newWaits(), outcomes, ledger, log)
      : newRetryLoop(outcomes, line);
    return new Lane(
      index,
      set,
      new Triggers(runtime, settings, set),
      cutter,
      deliverer,
      ledger,
      line,
    );
  };
  const onItem = (): void => exitGuard.update();
  const lanes = new LaneSet(runtime, scheduler, drain, pressure, onItem, partitions, newLane);
  const autoRedrive: AutoRedrive<T> = new AutoRedrive(clock, settings, lanes, drain);
  tries.onDelivered = () => autoRedrive.tryNow();
  const keeps = { payloads: hasTransport, arrivals: settings.overflow === 'dropOldest' };
  const items = new WaitingItems(clock, lanes, ledger, outcomes, journal, keeps);

  // write
  const guard = new WriteGuard(name, ledger, events.topics.write);
  const router = new Router(runtime, guard, partitions, options, rules !== undefined);
  const packer = new Packer<T>(settings, options, log);
  const heap =
    options.heapLimit === false
      ? undefined
      : new HeapLimit(clock, ledger, new HeapGauge(), onRoomChange);
  const disk = journal && new JournalRoom(name, journal);
  const room = new Room(settings, ledger, writers, guard, pressure, lanes, parked, heap, disk);
  const drops = new Drops(runtime, 'item', `it is full and overflow is '${settings.overflow}'`);
  const overflow =
    settings.overflow === 'reject'
      ? undefined
      : new Overflow(settings, room, items, guard, ledger, drops, writers);
  const permits = options.admission && new Permits(name, options.admission);
  const admission = new Admission(
    settings,
    guard,
    room,
    ledger,
    events.topics.write,
    overflow,
    permits,
  );
  const bulk = new BulkWrites(settings, guard, admission, room);
  const assertStarted = (call: string): void => lifecycle.assertStarted(call);
  const outcomeWaits = new OutcomeWaits(runtime, settings, lanes, assertStarted, journal);
  const awaited = new AwaitedWrites(name, guard, admission, room, writers, outcomeWaits, permits);
  const redrive = new Redrive(
    settings,
    parked,
    items,
    packer,
    guard,
    admission,
    scheduler,
    keys,
    disk,
  );

  // engine
  const flushes = new Flushes(runtime, ledger);
  const parkedAgain = new LetterRestorer(clock, settings, ledger, parked, autoRedrive);
  const restorer = new Restorer(
    runtime,
    lanes,
    ledger,
    parkedAgain,
    items,
    packer,
    keys,
    hasTransport,
  );
  const survey = journal && keys && new KeySurvey(journal, packer.codec!, keys, items, partitions);
  const shares = new ReplayShares(settings);
  const replay =
    journal && new Replay(journal, restorer, survey, shares, lanes, ledger, newWaits(), log);
  const closeDown = new CloseDown(runtime, lanes, ledger, letters, flushes, { journal, transport });
  closeDown.onClosed = () => {
    for (const part of [gates.breaker, autoRedrive, heap, exitGuard]) part?.close();
    drops.warn();
  };
  const adapters = { replay, transport, role: options.transport?.role };
  const refuse = (error: () => Error): void => (guard.close(error), writers.refuseAll(error));
  const lifecycle = new Lifecycle(runtime, drain, lanes, closeDown, adapters, refuse);
  const giveUp = (): void => void lifecycle.stop(0);
  const exitGuard: ExitGuard<T> = new ExitGuard(
    runtime,
    settings,
    ledger,
    drain,
    lanes,
    gates,
    giveUp,
  );
  room.update();

  return {
    ...{ runtime, settings, ledger, journal, transport, handlers, gates },
    ...{ keys, parked, lanes, items, guard, router, packer, room, writers },
    ...{ admission, bulk, awaited, redrive, autoRedrive, drain, flushes, replay, lifecycle },
  } as const;
}
