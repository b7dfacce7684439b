// Turns rows into documents of the sink's own, through a Mongoose model if there is one.
import { types } from 'node:util';
import { fieldOf } from '../core/model/errors/error-chain.js';
import { isDataError } from '../core/model/errors/evidence.js';
import { isRow } from '../sink/names.js';
import { refusal, type Refusals, SinkError } from '../sink/sink.error.js';
import type { Document } from './driver.js';

/** The part of a Mongoose model that the sink uses. */
export interface Model {
  new (row: unknown): ModelDocument;
  readonly schema: {
    readonly options: {
      readonly versionKey?: string | false;
      readonly writeConcern?: object;
      readonly timestamps?: boolean | { readonly updatedAt?: string | boolean };
    };
    path(name: string): { readonly instance: string } | undefined;
  };
  init(): Promise<unknown>;
}

interface ModelDocument {
  validate(paths?: string[]): Promise<unknown>;
  directModifiedPaths(): string[];
  initializeTimestamps?(): unknown;
  toBSON(): Document;
  $__hasOnlyPrimitiveValues?(): boolean;
  $__toObjectShallow?(): Document;
}

/** What an upsert or an addition takes from a row. */
export interface Change {
  /** Without those that are undefined. */
  readonly fields: Document;
  /** What only a new document gets: its `_id`, and a model's defaults. */
  readonly initial: Document;
  /** A model's `updatedAt`. */
  readonly stamp: Document;
}

/** In an update, MongoDB would read any other name as an operator or a path. */
export const isPlainName = (name: string): boolean => /^[^$.\0][^.\0]*$/.test(name);

export class Documents {
  /** Those of the row before, which need no second look. */
  private lastNames: readonly string[] = [];

  constructor(
    private readonly model: Model | undefined,
    private readonly target: string,
  ) {}

  /** A copy of each row. Its `_id` is undefined if the row has none, and a model's default is left out. */
  async toInsert(rows: readonly unknown[], keepsDefaultId: boolean): Promise<Document[]> {
    const { model } = this;
    if (model === undefined) {
      // To add the `_id` to a finished copy would take ten times as long.
      return this.each(rows, (row) => (keepsDefaultId ? { ...row } : { _id: undefined, ...row }));
    }
    return this.each(rows, (row) => {
      const document = this.cast(model, row);
      return document.validate().then(() => {
        const stored = finished(model, document);
        if (!keepsDefaultId && (row._id ?? undefined) === undefined) stored._id = undefined;
        return stored;
      });
    });
  }

  /** A model's validators are for values, so of an addition they see only the key. */
  toChange(
    rows: readonly unknown[],
    key: readonly string[],
    isAddition: boolean,
  ): Promise<Change[]> {
    const { model } = this;
    const checked = (change: Change): Change => this.check(change, key, isAddition);
    if (model === undefined) {
      return this.each(rows, (row) => {
        const given = this.entriesOf(row);
        return checked(changeOf(given, ([name]) => name !== '_id' || key.includes(name), ''));
      });
    }
    const { timestamps } = model.schema.options;
    const named = typeof timestamps === 'object' ? timestamps.updatedAt : undefined;
    const updatedAt =
      !timestamps || named === false ? '' : typeof named === 'string' ? named : 'updatedAt';
    return this.each(rows, async (row) => {
      const document = this.cast(model, row);
      const paths = document.directModifiedPaths();
      await document.validate(isAddition ? [...key] : paths);
      const given = new Set(paths.map((path) => path.split('.')[0]));
      if (!key.includes('_id')) given.delete('_id');
      const entries = this.entriesOf(finished(model, document));
      return checked(changeOf(entries, ([name]) => given.has(name), updatedAt));
    });
  }

  /** It throws if any row is bad, with a mark that names them all. */
  private async each<T>(
    rows: readonly unknown[],
    convert: (row: Document) => T | Promise<T>,
  ): Promise<T[]> {
    const results: T[] = [];
    const bad: Refusals = new Map();
    const pending: Promise<unknown>[] = [];
    const refuse = (index: number, cause: unknown): unknown =>
      bad.set(
        index,
        isDataError(cause) ? (cause as Error) : this.invalid('a row cannot be read', { cause }),
      );
    for (let index = 0; index < rows.length; index++) {
      try {
        const result = convert(this.plain(rows[index]));
        if (this.model === undefined) results[index] = result as T;
        else {
          const settled = Promise.resolve(result).then(
            (value) => (results[index] = value),
            (error) => refuse(index, error),
          );
          pending.push(settled);
        }
      } catch (error) {
        refuse(index, error);
      }
    }
    await Promise.all(pending);
    if (bad.size > 0) throw refusal(rows, bad);
    return results;
  }

  private plain(row: unknown): Document {
    const toBSON = (row as Document | undefined)?.toBSON;
    const plain: unknown = typeof toBSON === 'function' ? toBSON.call(row) : row;
    if (isRow(plain)) return plain;
    throw this.invalid('a row must be an object');
  }

  private cast(model: Model, row: Document): ModelDocument {
    this.checkNames(row);
    return new model(row);
  }

  private entriesOf(row: Document): [string, unknown][] {
    this.checkNames(row);
    return Object.entries(row).filter(([, value]) => value !== undefined);
  }

  private checkNames(row: Document): void {
    const names = Object.keys(row);
    const last = this.lastNames;
    if (!names.every((name, place) => name === last[place] || isPlainName(name))) {
      throw this.invalid("a property's name must not be empty, start with $ or hold a dot");
    }
    this.lastNames = names;
  }

  private check(change: Change, key: readonly string[], isAddition: boolean): Change {
    const missing = key.find((name) => !Object.hasOwn(change.fields, name));
    if (missing !== undefined) throw this.invalid(`a row lacks ${missing}, which is in the key`);
    const isAddable = ([name, value]: [string, unknown]): boolean =>
      key.includes(name) || value === null || isAmount(value);
    if (isAddition && !Object.entries(change.fields).every(isAddable)) {
      throw this.invalid('each property beside the key must be a finite number');
    }
    return change;
  }

  private invalid(detail: string, options?: { cause: unknown }): SinkError {
    return new SinkError('BUFFER_SINK_INVALID_ROW', this.target, detail, options);
  }
}

/** With the timestamps and the version that the model's own insert would give it. */
function finished(model: Model, document: ModelDocument): Document {
  document.initializeTimestamps?.();
  // Mongoose's own shortcut for a flat document is four times as fast, where its version has it.
  const flat = document.$__hasOnlyPrimitiveValues?.() ? document.$__toObjectShallow?.() : undefined;
  const stored = flat ?? document.toBSON();
  const { versionKey } = model.schema.options;
  if (versionKey) stored[versionKey] ??= 0;
  return stored;
}

function changeOf(
  entries: [string, unknown][],
  isGiven: (entry: [string, unknown]) => boolean,
  updatedAt: string,
): Change {
  const others = entries.filter((entry) => !isGiven(entry));
  return {
    fields: Object.fromEntries(entries.filter(isGiven)),
    initial: Object.fromEntries(others.filter(([name]) => name !== updatedAt)),
    stamp: Object.fromEntries(others.filter(([name]) => name === updatedAt)),
  };
}

function isAmount(value: unknown): boolean {
  const isBson = /^(Long|Double|Int32|Decimal128)$/.test(String(fieldOf(value, '_bsontype')));
  if (isBson) return Number.isFinite(Number(String(value)));
  return typeof value === 'bigint' ? BigInt.asIntN(64, value) === value : Number.isFinite(value);
}

/** Equal for values that MongoDB stores alike, whichever class the driver reads them back as. */
export function canonical(value: unknown): string {
  if (value === undefined || value === null) return 'null';
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value !== 'object') return `${value as number}`;
  const type = fieldOf(value, '_bsontype');
  if (types.isDate(value)) return `date ${Number(value)}`;
  if (type === 'Binary') return canonical((value as { value(): Uint8Array }).value());
  if (ArrayBuffer.isView(value)) return `bytes ${Buffer.from(value as Uint8Array).toString('hex')}`;
  if (isAmount(value)) return (value as { toString(): string }).toString();
  if (typeof type === 'string') return `${type} ${JSON.stringify(value)}`;
  const entries =
    Symbol.iterator in value
      ? [...(value as Map<unknown, unknown>).entries()]
      : Object.entries(value);
  return `{${entries.map(([name, each]) => `${JSON.stringify(String(name))}:${canonical(each)}`).join()}}`;
}
