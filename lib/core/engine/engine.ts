import { randomUUID } from 'node:crypto';
import { AwaitedWrites } from '../write/awaited-writes.js';
import { Intake } from '../write/intake.js';
import { Overflow } from '../write/overflow.js';
import { Packer } from '../write/packer.js';
import { Room } from '../write/room.js';
import { WaitingLine } from '../write/waiting-line.js';
import { Backoff } from '../deliver/backoff.js';
import { Gates } from '../deliver/gates.js';
import { Handlers } from '../deliver/handlers.js';
import { Replay } from './replay.js';
import { Seals } from './seals.js';
import { label } from '../model/errors/errors.js';
import { type GivenOptions, Settings } from '../options/settings.js';
import { DeadLetters } from './dead-letters.js';
import { Flushes } from './flushes.js';
import { Ledger } from '../model/ledger.js';
import { LetterPost } from './letter-post.js';
import { Outcomes } from './outcomes.js';
import type { JournalSession } from '../model/ports/journal.js';
import type { TransportSession } from '../model/ports/transport.js';
import { Consumer } from './consumer.js';
import { Router, type RoutingOptions } from '../write/router.js';
import { Runtime } from '../runtime/runtime.js';
import type { Contents } from '../lanes/contents.js';
import { Stock } from '../lanes/stock.js';
import { Scheduler } from '../lanes/scheduler.js';
import { Lifecycle } from './lifecycle.js';
import { Partitions } from './partitions.js';

/** The parts of a Queue, Map or Counter, in the order an item meets them. It only wires them. */
export class Engine<T, C extends Contents<T> = Contents<T>> {
  readonly name: string;
  readonly runtime: Runtime;
  settings: Settings;
  readonly ledger = new Ledger();
  readonly lifecycle: Lifecycle<T>;

  // admit
  readonly intake: Intake<T>;
  readonly awaitedWrites = new AwaitedWrites<T>(this);
  readonly line = new WaitingLine<T>(this);
  readonly room = new Room<T>(this);
  readonly overflow: Overflow<T>;
  readonly packer: Packer<T>;

  // route, store and trigger
  readonly router: Router;
  readonly contents: C;
  readonly stock: Stock<T>;
  readonly partitions: Partitions<T>;
  readonly scheduler: Scheduler;

  // deliver
  readonly gates: Gates;
  readonly handlers: Handlers<T>;
  readonly backoff = new Backoff<T>(this);
  /** The carriers whose batch has failed and will be tried again. */
  readonly retrying = new Set<object>();

  // outcome
  readonly outcomes = new Outcomes<T>(this);
  readonly flushes = new Flushes<T>(this);
  readonly post = new LetterPost<T>(this);
  readonly deadLetters = new DeadLetters<T>(this);

  // adapters
  readonly journal: JournalSession | undefined;
  readonly seals: Seals<T> | undefined;
  readonly replay: Replay<T> | undefined;
  readonly transport: TransportSession | undefined;

  private readonly idPrefix = `${randomUUID()}-`;
  private batchCount = 0;

  constructor(options: GivenOptions & RoutingOptions, contentsOf: (engine: Engine<T>) => C) {
    this.runtime = new Runtime(options);
    const { name, clock, log } = this.runtime;
    this.name = name;
    this.settings = new Settings(label(name), options);
    this.lifecycle = new Lifecycle(this, options.transport?.role);
    this.router = new Router(this.runtime, this.settings.partitions, options);
    this.intake = new Intake(this, options.admission);
    this.overflow = new Overflow(this);
    this.packer = new Packer(this, options);
    this.scheduler = new Scheduler(clock);
    this.partitions = new Partitions(this, {
      journal: options.journal !== undefined,
      transport: options.transport !== undefined,
    });
    this.stock = new Stock(this);
    this.contents = contentsOf(this);
    this.gates = new Gates(this.runtime, options);
    this.handlers = new Handlers(options);

    const { partitions } = this.settings;
    const host = { buffer: name, type: this.contents.type, partitions, clock, log };
    this.journal = options.journal?.open(host);
    this.seals = this.journal && new Seals(this, this.journal);
    this.replay = this.journal && new Replay(this, this.journal);
    this.transport = options.transport?.connect(new Consumer(this).asHost(host));
  }

  nextBatchId(): string {
    return this.idPrefix + ++this.batchCount;
  }
}
