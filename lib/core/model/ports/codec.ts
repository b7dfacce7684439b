/** Turns items into bytes and back, for a journal and a transport alike. */
export interface Codec {
  /** Throws for a value that would not come back as it is. The bytes are not reused later. */
  encode(value: unknown): Uint8Array;
  decode(bytes: Uint8Array): unknown;
}
