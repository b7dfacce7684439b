const PAGE_BITS = 12;
const PAGE_MASK = (1 << PAGE_BITS) - 1;

type Page = Uint16Array | Uint32Array | Float64Array;

/** A list of numbers that grows page by page, so that it is never copied. */
export class Column {
  private readonly pages: Page[] = [];

  constructor(private readonly PageClass: new (length: number) => Page) {}

  get(row: number): number {
    return this.pages[row >>> PAGE_BITS]![row & PAGE_MASK]!;
  }

  set(row: number, value: number): void {
    (this.pages[row >>> PAGE_BITS] ??= new this.PageClass(PAGE_MASK + 1))[row & PAGE_MASK] = value;
  }

  clear(): void {
    this.pages.length = 0;
  }
}
