// Joins the parts, from the sink back to the write:
//
//   write → Intake → lanes → Courier → Sender → the processor, or a transport
//
// Each is given only parts that were built before it. Freed room is the one signal that goes back.
import { Delivery } from '../deliver/delivery.js';
import { scheduleOf } from '../deliver/policy.js';
import { Cutter, Seals } from '../lanes/cutter.js';
import { KeyTable } from '../lanes/key-table.js';
import { LaneSet } from '../lanes/lane-set.js';
import { ParkedLetters } from '../lanes/letters.js';
import { Outcomes } from '../lanes/outcomes.js';
import { Pressure } from '../lanes/pressure.js';
import { WaitingItems } from '../lanes/waiting-items.js';
import type { KeyRules } from '../model/key-rules.js';
import { Ledger } from '../model/ledger.js';
import type { AdapterHost } from '../model/ports/adapter-host.js';
import type { JournalSession } from '../model/ports/journal.js';
import { LETTERS_SHARE } from '../model/letter-view.js';
import type { TransportSession } from '../model/ports/transport.js';
import { type GivenOptions, Settings } from '../options/settings.js';
import { Runtime } from '../runtime/runtime.js';
import { buildWrites, type Writes } from '../write/index.js';
import type { PreparedWrite } from '../write/prepare.js';
import { Redrive } from '../write/redrive.js';
import { WaitingWriters } from '../write/room.js';
import { Grouping } from '../write/router.js';
import { Lifecycle } from './lifecycle.js';
import { KeySurvey, Replay } from './replay.js';
import { Restorer } from './restorer.js';

/** What a kind tells the engine: its name, and for a Map or Counter its rules for keys. */
export interface Kind<T> {
  readonly type: AdapterHost['type'];
  readonly rules?: KeyRules<unknown, unknown, T>;
}

/** A Queue's, Map's or Counter's parts. Only the kinds get this; each part gets what it needs. */
export interface Engine<T> extends Writes<T> {
  readonly runtime: Runtime;
  readonly settings: Settings;
  readonly ledger: Ledger;
  readonly journal: JournalSession | undefined;
  readonly transport: TransportSession | undefined;
  readonly delivery: Delivery<T>;
  readonly parked: ParkedLetters<T>;
  readonly keys: KeyTable<unknown, unknown, T> | undefined;
  readonly lanes: LaneSet<T>;
  readonly items: WaitingItems<T>;
  readonly writers: WaitingWriters<PreparedWrite<T>>;
  readonly redrive: Redrive<T>;
  readonly replay: Replay<T> | undefined;
  readonly lifecycle: Lifecycle<T>;
}

export function buildEngine<T>(options: GivenOptions, { type, rules }: Kind<T>): Engine<T> {
  const runtime = new Runtime(options);
  const { name, clock, log } = runtime;
  const settings = new Settings(name, options, type);
  const onRoomChange = (): void => {
    writes.room.update();
    lanes.cursor?.update();
    lifecycle.watchExit();
  };
  const ledger = new Ledger(onRoomChange, () => lifecycle.watchExit());
  const grouping = options.groupBy && new Grouping(name, options.groupBy, rules !== undefined);
  const delivery = new Delivery<T>(options, runtime, settings, ledger);
  const { pause } = delivery;

  const host = { buffer: name, type, partitions: settings.partitions, clock, log };
  const journal = options.journal?.open({
    ...host,
    ...(grouping && { laneOf: (_route, group) => group }),
    onRoom: onRoomChange,
    onAdopt: () => replay?.adopt(),
  });
  const transport = options.transport?.connect({
    ...host,
    merges: settings.merges,
    isAuto: settings.isAuto,
    maxLetters: () => Math.ceil(settings.capacity * LETTERS_SHARE),
    hasGroups: settings.hasGroups,
    schedule: scheduleOf(settings.retry),
    isPaused: () => pause.isOn,
    consume: (lease) => delivery.consume(lease, grouping && ((item) => grouping.groupOfItem(item))),
  });

  const parked = new ParkedLetters<T>(runtime, settings, ledger, journal);
  const keys =
    rules && new KeyTable(name, rules, parked, settings.hasGroups, settings.rememberVersions);
  const outcomes = new Outcomes(runtime, settings, parked, keys, journal);
  const seals = journal && new Seals(runtime, settings, ledger, journal, keys?.isVoid);
  const cutter = new Cutter(runtime, settings, outcomes, keys?.isVoid, seals);
  const writers = new WaitingWriters<PreparedWrite<T>>(runtime, settings, ledger, onRoomChange);
  const pressure = new Pressure(ledger, settings, writers);
  const lanes = new LaneSet(runtime, settings, cutter, delivery.couriersTo(transport), pressure);
  const items = new WaitingItems(lanes, journal);

  const held = { runtime, settings, ledger, journal, lanes, items, parked, writers };
  const writes: Writes<T> = buildWrites({ ...held, options, grouping });
  const redrive = new Redrive(lanes, parked, items, writes, keys);
  const replay: Replay<T> | undefined =
    journal &&
    new Replay(
      journal,
      lanes.cursor!,
      lanes,
      new Restorer(journal, { ...held, keys }, writes.packer, grouping),
      keys && new KeySurvey(journal, writes.packer.codec!, keys, items, settings.partitions),
    );
  const adapters = { journal, replay, transport, role: options.transport?.role };
  const lifecycle: Lifecycle<T> = new Lifecycle(runtime, lanes, writes.intake, delivery, adapters);
  writes.room.update();
  return { ...held, ...writes, transport, delivery, keys, redrive, replay, lifecycle };
}
