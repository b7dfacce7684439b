import { Entry } from './entry.js';

/** Small, since one old record keeps its whole page. */
const PAGE_SIZE = 64;

class Page {
  readonly entries = new Array<Entry | undefined>(PAGE_SIZE);
  /** Slots that are not yet deleted, those not yet filled included. */
  remaining = PAGE_SIZE;

  constructor(readonly firstId: number) {}
}

/** Entries by id. Neighbours come and go together, so pages are much cheaper than one Map. */
export class EntryTable {
  private readonly pages = new Map<number, Page>();
  private newest: Page;
  private recent: Page;

  constructor(private nextId: number) {
    this.recent = this.newest = new Page(nextId - PAGE_SIZE);
  }

  create(route: number): Entry {
    const entry = new Entry(this.nextId++, route);
    if (entry.id - this.newest.firstId === PAGE_SIZE) {
      this.newest = new Page(entry.id);
      this.pages.set(entry.id, this.newest);
    }
    this.newest.entries[entry.id - this.newest.firstId] = entry;
    return entry;
  }

  get(id: number): Entry | undefined {
    const slot = id % PAGE_SIZE;
    if (this.recent.firstId !== id - slot) {
      const page = this.pages.get(id - slot);
      if (page === undefined) return undefined;
      this.recent = page;
    }
    return this.recent.entries[slot];
  }

  /** Deletes an entry, and returns it. */
  take(id: number): Entry | undefined {
    const entry = this.get(id);
    if (entry === undefined) return undefined;
    const page = this.recent;
    page.entries[id - page.firstId] = undefined;
    if (--page.remaining === 0) this.pages.delete(page.firstId);
    return entry;
  }
}
