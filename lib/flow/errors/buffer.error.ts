/** The base of every error that this package throws. Match on `code`, which never changes. */
export class BufferError extends Error {
  constructor(
    readonly code: string,
    message: string,
    options?: { cause?: unknown },
  ) {
    super(message, options);
    this.name = new.target.name;
  }
}
