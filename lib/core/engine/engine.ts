import type { OutcomeListener } from '../deliver/deliverer.js';
import { Forwarder } from '../deliver/forwarder.js';
import { Gates } from '../deliver/gates.js';
import { Handlers } from '../deliver/handlers.js';
import { LetterHandover } from '../deliver/letter-handover.js';
import { ProcessorCalls } from '../deliver/processor-calls.js';
import { RetryLoop } from '../deliver/retry-loop.js';
import { Waits } from '../deliver/waits.js';
import { BatchCutter, batchIds } from '../lanes/batch-cutter.js';
import { DeadLetters } from '../lanes/dead-letters.js';
import { KeyTable } from '../lanes/key-table.js';
import { LaneSet } from '../lanes/lane-set.js';
import { Lane } from '../lanes/lane.js';
import { Outcomes } from '../lanes/outcomes.js';
import { Pressure } from '../lanes/pressure.js';
import { Scheduler } from '../lanes/scheduler.js';
import { Seals } from '../lanes/seals.js';
import { Triggers } from '../lanes/triggers.js';
import { WaitingItems } from '../lanes/waiting-items.js';
import type { KeyRules } from '../model/key-rules.js';
import { Ledger } from '../model/ledger.js';
import type { AdapterHost } from '../model/ports/adapter-host.js';
import type { JournalSession } from '../model/ports/journal.js';
import { type GivenOptions, Settings } from '../options/settings.js';
import { Runtime } from '../runtime/runtime.js';
import { Admission } from '../write/admission.js';
import { AwaitedWrites } from '../write/awaited-writes.js';
import { Drops } from '../write/drops.js';
import { JournalRoom } from '../write/journal-room.js';
import { OutcomeWaits } from '../write/outcome-waits.js';
import { Overflow } from '../write/overflow.js';
import { Packer } from '../write/packer.js';
import { Redrive } from '../write/redrive.js';
import { Room } from '../write/room.js';
import { Router } from '../write/router.js';
import { WaitingWriters } from '../write/waiting-writers.js';
import { WriteGuard } from '../write/write-guard.js';
import { CloseDown } from './close-down.js';
import { Consumer } from './consumer.js';
import { Drain } from './drain.js';
import { Flushes } from './flushes.js';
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
  const settings = new Settings(name, options);
  const { partitions, hasTransport } = settings;
  const onRoomChange = (): void => room.update();
  const ledger = new Ledger(onRoomChange);
  const drain = new Drain(clock);
  const scheduler = new Scheduler(clock);

  // deliver
  const handlers = new Handlers<T>(options);
  const gates = new Gates(runtime, options);
  const handover = new LetterHandover(runtime, handlers, settings);
  const newWaits = (): Waits => new Waits(runtime, settings.retry, drain, scheduler);
  const newRetryLoop = (listener: OutcomeListener<T>): RetryLoop<T> => {
    const calls = new ProcessorCalls(runtime, handlers, settings, ledger);
    const gated = gates.exist ? gates : undefined;
    return new RetryLoop(calls, newWaits(), settings.retry, listener, gated);
  };

  const host = { buffer: name, type, partitions, clock, log };
  const journal: JournalSession | undefined = options.journal?.open({
    ...host,
    onRoom: onRoomChange,
    onAdopt: (parked) => replay?.adopt(parked),
  });
  const consumer = new Consumer(host, newRetryLoop, handover);
  const transport = options.transport?.connect(consumer.asHost());

  // lanes
  const keys: KeyTable<unknown, unknown, T> | undefined =
    rules && new KeyTable(name, rules, (letter) => letters.save(letter), options.rememberVersions);
  const letters: DeadLetters<T> = new DeadLetters(name, ledger, handover, keys, journal);
  const nextId = batchIds();
  const seals = journal && new Seals(journal, log, nextId, settings, ledger, keys?.isVoid);
  const outcomes = new Outcomes(name, ledger, letters, drain, keys, journal, seals);
  const cutter = new BatchCutter(settings, nextId, outcomes, keys?.isVoid, seals);
  const writers = new WaitingWriters(runtime, settings, ledger, onRoomChange);
  const pressure = new Pressure(ledger, settings, writers);
  const lanes = new LaneSet<T>(runtime, scheduler, drain, pressure, partitions, (index, set) => {
    const deliverer = transport
      ? new Forwarder(transport, newWaits(), outcomes, ledger, log)
      : newRetryLoop(outcomes);
    return new Lane(index, set, new Triggers(runtime, settings, set), cutter, deliverer, ledger);
  });
  const keeps = { payloads: hasTransport, arrivals: settings.overflow === 'dropOldest' };
  const items = new WaitingItems(lanes, ledger, outcomes, journal, keeps);

  // write
  const guard = new WriteGuard(name, ledger, events.topics.write);
  const router = new Router(runtime, guard, partitions, options, rules !== undefined);
  const packer = new Packer<T>(settings, options, log);
  const disk = journal && new JournalRoom(name, journal);
  const room = new Room(settings, ledger, writers, guard, pressure, lanes, disk);
  const drops = new Drops(runtime, 'item', `it is full and overflow is '${settings.overflow}'`);
  const overflow =
    settings.overflow === 'reject'
      ? undefined
      : new Overflow(settings, room, items, guard, ledger, drops);
  const admission = new Admission(settings, guard, room, ledger, events.topics.write, overflow);
  const assertStarted = (call: string): void => lifecycle.assertStarted(call);
  const outcomeWaits = new OutcomeWaits(runtime, settings, lanes, assertStarted, journal);
  const awaited = new AwaitedWrites(name, guard, admission, room, writers, outcomeWaits);
  const redrive = new Redrive(letters, guard, admission, lanes);

  // engine
  const flushes = new Flushes(runtime);
  const restorer = new Restorer(runtime, lanes, ledger, letters, items, packer, keys, hasTransport);
  const survey = journal && keys && new KeySurvey(journal, packer.codec!, keys, items, partitions);
  const shares = new ReplayShares(settings);
  const replay =
    journal && new Replay(journal, restorer, survey, shares, lanes, ledger, newWaits(), log);
  const closeDown = new CloseDown(runtime, lanes, ledger, letters, flushes, { journal, transport });
  closeDown.onClosed = () => (gates.close(), drops.warn());
  const adapters = { replay, transport, role: options.transport?.role };
  const refuse = (error: () => Error): void => (guard.close(error), writers.refuseAll(error));
  const lifecycle = new Lifecycle(runtime, drain, lanes, closeDown, adapters, refuse);
  room.update();

  return {
    ...{ runtime, settings, ledger, journal, transport, handlers, gates },
    ...{ keys, letters, lanes, items, guard, router, packer, room, writers },
    ...{ admission, awaited, redrive, flushes, replay, lifecycle },
  } as const;
}
