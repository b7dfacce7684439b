import { ReplaySubject } from 'rxjs';
import { label } from '../../core/model/errors/errors.js';
import { BufferSetupError } from '../buffer-setup.error.js';
import type { AnyBuffer } from '../definitions/buffer-definition.js';
import type { Identity } from '../definitions/identity.js';
import { mergeOptions, type OptionBag, sameOptions } from '../definitions/option-bags.js';
import { logger } from '../logger.js';
import { type BufferEntry, overrideEntry } from './buffer-entry.js';
import { createBuffer } from './create-buffer.js';

/** One import of a definition. */
export interface Declaration extends Identity {
  /** What the import was given. Two imports with the same source mean the same buffer. */
  readonly source: object;
  /** The definition's options, without its name and type. */
  readonly resolve: () => OptionBag | Promise<OptionBag>;
  /** Names the modules that import this name, for an error. */
  readonly importers: () => string;
}

interface Claim {
  readonly declaration: Declaration;
  readonly options: Promise<OptionBag>;
  readonly entry: Promise<BufferEntry>;
}

/** The buffers of one app, by name. */
export class BufferCatalog {
  /** `'open'` while providers are made; buffers are added only then. */
  phase: 'open' | 'running' | 'closing' = 'open';
  /** Each entry, past and future. It completes when the buffers have stopped. */
  readonly entries$ = new ReplaySubject<BufferEntry>();
  private readonly claims = new Map<string, Claim>();
  private readonly entries = new Map<string, BufferEntry>();
  private readonly defaults: OptionBag;
  private failure: { readonly error: unknown } | undefined;

  constructor(defaults: object) {
    this.defaults = mergeOptions({ logger }, defaults);
  }

  /** The one buffer of this name, made and ready. */
  async provide(declaration: Declaration): Promise<unknown> {
    const first = this.claims.get(declaration.name);
    if (first === undefined && this.phase !== 'open') throw tooLate(declaration);
    try {
      if (first !== undefined) await assertSame(first, declaration);
      return (await (first ?? this.claim(declaration)).entry).value;
    } catch (error) {
      // A lazy module that fails to load must not take the running app's buffers with it.
      if (this.phase === 'open') await this.abort(error);
      throw error;
    }
  }

  /** Takes note of what is injected for a name, in case a testing module has overridden it. */
  adopt(identity: Identity, value: unknown): void {
    if (!this.entries.has(identity.name)) this.add(overrideEntry(identity, value));
  }

  /** `asker` opens the error for a name that is not registered. */
  get(name: string, asker: string): BufferEntry {
    const entry = this.entries.get(name);
    if (entry !== undefined) return entry;
    const names = [...this.entries.keys()].map((known) => `"${known}"`).join(', ');
    const advice =
      this.phase === 'open'
        ? 'Buffers are still being made: use @InjectBuffer, or ask in onModuleInit.'
        : 'Correct the name, or import its definition with PartitionedBufferModule.forFeature().';
    throw new BufferSetupError(
      'BUFFER_UNKNOWN',
      `${asker}: no buffer is named "${name}" (the app has ${names || 'none'}). ${advice}`,
    );
  }

  list(): BufferEntry[] {
    return [...this.entries.values()];
  }

  /** The real buffers: a test's mock is left out. */
  buffers(): AnyBuffer[] {
    return this.list().flatMap(({ buffer }) => buffer ?? []);
  }

  /** After a failed boot no shutdown hook may run, so this frees journals and connections. */
  async abort(error: unknown): Promise<void> {
    this.failure ??= { error };
    await Promise.all(this.list().map(discard));
    this.entries$.complete();
  }

  private claim(declaration: Declaration): Claim {
    const options = Promise.resolve().then(declaration.resolve);
    const claim = { declaration, options, entry: this.open(declaration, options) };
    this.claims.set(declaration.name, claim);
    return claim;
  }

  private async open({ name, type }: Identity, options: Promise<OptionBag>): Promise<BufferEntry> {
    const entry = createBuffer({ name, type }, await options, this.defaults);
    this.add(entry);
    if (this.failure !== undefined) throw this.failure.error;
    try {
      await entry.buffer?.ready();
    } catch (error) {
      // This one may have failed only because `abort` stopped it.
      throw (this.failure ??= { error }).error;
    }
    return entry;
  }

  private add(entry: BufferEntry): void {
    this.entries.set(entry.name, entry);
    this.entries$.next(entry);
  }
}

async function assertSame(first: Claim, other: Declaration): Promise<void> {
  const isSame =
    first.declaration.type === other.type &&
    (sameOptions(first.declaration.source, other.source) ||
      sameOptions(await first.options, await other.resolve()));
  if (!isSame) throw duplicateDefinition(other.name, other.importers());
}

export function duplicateDefinition(name: string, places: string): BufferSetupError {
  return new BufferSetupError(
    'BUFFER_DUPLICATE_DEFINITION',
    `${label(name)} has two different definitions, in ${places}. Export one definition and ` +
      'import it everywhere, or rename one.',
  );
}

function tooLate({ name }: Identity): BufferSetupError {
  return new BufferSetupError(
    'BUFFER_LATE_DEFINITION',
    `${label(name)} is first declared in a lazily loaded module, where Nest runs no lifecycle ` +
      'hooks, so nothing would deliver its items. Register it and its processor at boot.',
  );
}

async function discard({ buffer, cron }: BufferEntry): Promise<void> {
  try {
    cron?.stop();
    await buffer?.stop({ timeoutMs: 0 });
  } catch {
    // The error that failed the boot is the one to report.
  }
}
