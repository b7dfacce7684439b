/** A value's place in a {@link LinkedList}. */
export class Link<T> {
  previous: Link<T> | undefined = undefined;
  next: Link<T> | undefined = undefined;
  list: LinkedList<T> | undefined = undefined;

  constructor(readonly value: T) {}
}

/**
 * A queue that any member can leave in constant time. A `Set` would not do: finding its first
 * member walks over those that were deleted.
 */
export class LinkedList<T> {
  size = 0;
  first: Link<T> | undefined = undefined;
  private last: Link<T> | undefined = undefined;

  /** Puts the link last, taking it from wherever it was. */
  append(link: Link<T>): void {
    link.list?.remove(link);
    link.list = this;
    link.previous = this.last;
    if (this.last) this.last.next = link;
    else this.first = link;
    this.last = link;
    this.size++;
  }

  /** A copy, first to last. */
  links(): Link<T>[] {
    const links: Link<T>[] = [];
    for (let link = this.first; link !== undefined; link = link.next) links.push(link);
    return links;
  }

  /** Does nothing if the link is not in this list. */
  remove(link: Link<T>): void {
    if (link.list !== this) return;
    if (link.previous) link.previous.next = link.next;
    else this.first = link.next;
    if (link.next) link.next.previous = link.previous;
    else this.last = link.previous;
    link.list = link.previous = link.next = undefined;
    this.size--;
  }
}
