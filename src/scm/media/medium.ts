/**
 * Bytes that may outlive a power cut. Every persistent byte of a Pageseal file passes through this seam.
 *
 * A load always sees the latest store. A store may become durable at any time, and is sure to be only after a
 * `flush` of its range and then a `fence` by the flushing thread. A `stream` needs only the fence.
 */
export interface Medium {
  /** The length in bytes. */
  readonly size: number
  /** Returns a copy. */
  load(offset: number, length: number): Uint8Array
  store(offset: number, bytes: Uint8Array): void
  /** A non-temporal store: it needs a fence but no flush. */
  stream(offset: number, bytes: Uint8Array): void
  /** Words are little-endian, 8 bytes wide and 8-byte aligned. */
  loadWord(offset: number): bigint
  storeWord(offset: number, value: bigint): void
  flush(offset: number, length: number): void
  fence(): void
  /** Sets the length and reserves the space. New bytes are zero. The length is durable after the next fence. */
  resize(size: number): void
}

/** Stores bytes and makes them durable. */
export function persist(medium: Medium, offset: number, bytes: Uint8Array): void {
  medium.store(offset, bytes)
  medium.flush(offset, bytes.length)
  medium.fence()
}

/**
 * Writes a range again as it reads now, so that the next fence makes it durable. A flush would not do: after a
 * failed sync Linux still shows the bytes but treats their pages as clean.
 */
export function rewrite(medium: Medium, offset: number, length: number): void {
  medium.stream(offset, medium.load(offset, length))
}
