import { Scheduler } from '../lanes/scheduler.js';
import type { KeyRules } from '../model/key-rules.js';
import { Ledger } from '../model/ledger.js';
import type { AdapterHost } from '../model/ports/adapter-host.js';
import { type GivenOptions, Settings } from '../options/settings.js';
import { Runtime } from '../runtime/runtime.js';
import { buildWrites, type Writes } from '../write/index.js';
import { Redrive } from '../write/redrive.js';
import type { PreparedWrite } from '../write/prepare.js';
import { WaitingWriters } from '../write/room.js';
import { Grouping } from '../write/router.js';
import type { Basics } from './basics.js';
import { buildDelivery, type Delivery } from './build-delivery.js';
import { buildLanes, type Lanes } from './build-lanes.js';
import { CloseDown } from './close-down.js';
import { Consumer } from './consumer.js';
import { Drain } from './drain.js';
import { ExitGuard } from './exit-guard.js';
import { Flushes } from './flushes.js';
import { KeySurvey } from './key-survey.js';
import { LetterRestorer } from './letter-restorer.js';
import { Lifecycle } from './lifecycle.js';
import { ReplayDecoder } from './replay-decoder.js';
import { ReplayShares } from './replay-shares.js';
import { Replay } from './replay.js';
import { Restorer } from './restorer.js';

/** What a kind tells the engine: its name, and for a Map or Counter its rules for keys. */
export interface Kind<T> {
  readonly type: AdapterHost['type'];
  readonly rules?: KeyRules<unknown, unknown, T>;
}

/** A Queue's, Map's or Counter's parts. Only the kinds get this; each part gets what it needs. */
export interface Engine<T> extends Basics, Delivery<T>, Lanes<T>, Writes<T> {
  readonly writers: WaitingWriters<PreparedWrite<T>>;
  readonly redrive: Redrive<T>;
  readonly flushes: Flushes;
  readonly replay: Replay<T> | undefined;
  readonly lifecycle: Lifecycle<T>;
}

/** Builds the parts floor by floor. An arrow that names a later part is a way back up. */
export function buildEngine<T>(options: GivenOptions, { type, rules }: Kind<T>): Engine<T> {
  const runtime = new Runtime(options);
  const { name, clock, log } = runtime;
  const settings = new Settings(name, options, type);
  const onRoomChange = (): void => (writes.room.update(), exitGuard.update());
  const ledger = new Ledger(onRoomChange);
  const drain = new Drain(clock);
  const scheduler = new Scheduler(clock);
  const grouping = options.groupBy && new Grouping(name, options.groupBy, rules !== undefined);
  const delivery = buildDelivery<T>(options, runtime, settings, ledger, drain, scheduler);

  const host = { buffer: name, type, partitions: settings.partitions, clock, log };
  const journal = options.journal?.open({
    ...host,
    ...(grouping && { laneOf: (_route, group) => group }),
    onRoom: onRoomChange,
    onAdopt: (parked) => replay?.adopt(parked),
  });
  const consumer = new Consumer(host, delivery.newRetryLoop, delivery.handover);
  const transport = options.transport?.connect(
    consumer.asHost(settings, {
      merges: options.merge !== undefined,
      groupOf: grouping && ((item) => grouping.groupOfItem(item)),
      isPaused: () => delivery.pause.isOn,
    }),
  );
  const basics: Basics = {
    options,
    runtime,
    settings,
    ledger,
    drain,
    scheduler,
    journal,
    transport,
  };

  const writers = new WaitingWriters<PreparedWrite<T>>(runtime, settings, ledger, onRoomChange);
  const held = buildLanes(basics, delivery, rules, writers, {
    onFirstItem: () => exitGuard.update(),
    onGroupGone: () => ledger.changeHeld(0, 0),
  });
  const { lanes, deadLetters, autoRedrive } = held;
  const assertStarted = (call: string): void => lifecycle.assertStarted(call);
  const { pause } = delivery;
  const writes: Writes<T> = buildWrites({
    ...basics,
    ...held,
    writers,
    grouping,
    pause,
    assertStarted,
  });
  const { packer, guard, intake, room } = writes;
  const redrive = new Redrive(
    settings,
    held.parked,
    held.items,
    packer,
    guard,
    intake,
    scheduler,
    held.keys,
    room.limits.disk,
  );

  const replay: Replay<T> | undefined = buildReplay(basics, delivery, held, writes, grouping);
  const flushes = new Flushes(runtime, ledger);
  lanes.onOpen = () => flushes.widen();
  const closeDown = new CloseDown(runtime, lanes, ledger, deadLetters, flushes, {
    journal,
    transport,
  });
  closeDown.onClosed = () => {
    for (const part of [delivery.breaker, autoRedrive, exitGuard, intake]) part?.close();
  };
  const adapters = { replay, transport, role: options.transport?.role };
  const refuse = (error: () => Error): void => intake.refuse(error);
  const lifecycle = new Lifecycle(runtime, drain, lanes, closeDown, adapters, refuse);
  const giveUp = (): void => void lifecycle.stop(0);
  const { limits } = delivery;
  const exitGuard = new ExitGuard(runtime, settings, ledger, drain, lanes, limits, giveUp, journal);
  writes.room.update();

  return {
    ...basics,
    ...delivery,
    ...held,
    ...writes,
    writers,
    redrive,
    flushes,
    replay,
    lifecycle,
  };
}

function buildReplay<T>(
  { runtime, settings, ledger, journal }: Basics,
  { newWaits }: Delivery<T>,
  { lanes, items, keys, parked, autoRedrive }: Lanes<T>,
  { packer }: Writes<T>,
  grouping: Grouping | undefined,
): Replay<T> | undefined {
  if (journal === undefined) return undefined;
  const { hasTransport, partitions } = settings;
  const letters = new LetterRestorer(runtime, settings, ledger, parked, autoRedrive);
  const decoder = new ReplayDecoder(runtime, packer, grouping);
  const restorer = new Restorer(
    runtime,
    lanes,
    ledger,
    letters,
    items,
    decoder,
    keys,
    hasTransport,
  );
  const survey = keys && new KeySurvey(journal, packer.codec!, keys, items, partitions);
  const shares = new ReplayShares(settings);
  return new Replay(
    journal,
    decoder,
    restorer,
    survey,
    shares,
    lanes,
    ledger,
    newWaits(),
    runtime.log,
  );
}
