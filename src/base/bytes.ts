// Memory helpers for the hot paths: none of them allocates when the addon is there.
import { addon } from './addon.js'
import { PagesealError } from './errors.js'

export const PAGE_BYTES = 4096

export const ZERO_PAGE: Uint8Array = new Uint8Array(PAGE_BYTES)

/** Up to this length, a loop copies faster than a call into the addon. */
const LOOP_BYTES = 48

export function copyBytes(
  source: Uint8Array,
  sourceStart: number,
  target: Uint8Array,
  targetStart: number,
  length: number,
): void {
  if (length <= LOOP_BYTES) {
    for (let index = 0; index < length; index++) target[targetStart + index] = source[sourceStart + index]
  } else if (length === source.length) {
    target.set(source, targetStart)
  } else if (addon !== undefined) {
    addon.copy(source, sourceStart, target, targetStart, length)
  } else {
    target.set(source.subarray(sourceStart, sourceStart + length), targetStart)
  }
}

export function equalBytes(a: Uint8Array, aStart: number, b: Uint8Array, bStart: number, length: number): boolean {
  for (let index = 0; index < length; index++) if (a[aStart + index] !== b[bStart + index]) return false
  return true
}

export function isZero(bytes: Uint8Array): boolean {
  return bytes.length === 0 || (bytes[0] === 0 && Buffer.compare(bytes.subarray(1), bytes.subarray(0, -1)) === 0)
}

export function readUint32(bytes: Uint8Array, at: number): number {
  return (bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24)) >>> 0
}

export function writeUint32(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value
  bytes[at + 1] = value >>> 8
  bytes[at + 2] = value >>> 16
  bytes[at + 3] = value >>> 24
}

/** Exact below 2^53. */
export function readUint64(bytes: Uint8Array, at: number): number {
  return readUint32(bytes, at) + readUint32(bytes, at + 4) * 2 ** 32
}

export function writeUint64(bytes: Uint8Array, at: number, value: number): void {
  writeUint32(bytes, at, value >>> 0)
  writeUint32(bytes, at + 4, Math.floor(value / 2 ** 32))
}

export function readUint48(bytes: Uint8Array, at: number): number {
  const low = bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16)
  const high = bytes[at + 3] | (bytes[at + 4] << 8) | (bytes[at + 5] << 16)
  // A small integer is a much cheaper key for a Map than the same number as a float.
  return high === 0 ? low : low + high * 2 ** 24
}

export function writeUint48(bytes: Uint8Array, at: number, value: number): void {
  for (let index = 0; index < 6; index++, value = Math.floor(value / 256)) bytes[at + index] = value % 256
}

export function roundUp(value: number, multiple: number): number {
  return Math.ceil(value / multiple) * multiple
}

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)
}

export function toBase64(bytes: Uint8Array): string {
  return asBuffer(bytes).toString('base64')
}

export function fromBase64(text: string): Uint8Array {
  return Buffer.from(text, 'base64')
}

export function wipeAll(arrays: readonly Uint8Array[]): void {
  for (const bytes of arrays) bytes.fill(0)
}

/** Copies an array into a larger one, and erases the old. */
export function movedTo<T extends Int32Array | Float64Array | Uint8Array>(larger: T, old: T): T {
  larger.set(old)
  old.fill(0)
  return larger
}

export function sameBytes(left: Uint8Array, right: Uint8Array): boolean {
  return left.length === right.length && Buffer.compare(left, right) === 0
}

/** The first bytes that sort after all with this prefix, if there are any. */
export function pastPrefix(prefix: Uint8Array): Uint8Array | undefined {
  const end = Uint8Array.from(prefix.subarray(0, prefix.findLastIndex((byte) => byte !== 0xff) + 1))
  if (end.length === 0) return undefined
  end[end.length - 1]++
  return end
}

/**
 * Memory for a key. V8 keeps a small array on its heap unless it is given a buffer, and every move by the collector
 * would then leave a copy that cannot be wiped.
 */
export function secretBytes(length: number): Uint8Array {
  return new Uint8Array(new ArrayBuffer(length))
}

export function copySecret(secret: Uint8Array): Uint8Array {
  const copy = secretBytes(secret.length)
  copy.set(secret)
  return copy
}

/** Runs an allocation and reports its failure as `NO_MEMORY`. */
export function allocate<T>(sizeBytes: number, create: () => T): T {
  try {
    return create()
  } catch (cause) {
    throw new PagesealError('NO_MEMORY', `Cannot allocate ${sizeBytes} bytes of memory`, { cause })
  }
}

const HUGE_PAGE_BYTES = 2 * 1024 * 1024

/** Memory for plaintext pages. Large pools are aligned, on huge pages and left out of core dumps. */
export function allocateFrames(count: number, shared: boolean): Uint8Array {
  const length = count * PAGE_BYTES
  // A program may print the result of `region.share()`, which shows each buffer's first bytes. So those stay unused.
  const lead = shared ? PAGE_BYTES : 0
  const padded = lead + length + PAGE_BYTES
  const buffer = allocate(length, () => (shared ? new SharedArrayBuffer(padded) : new ArrayBuffer(padded)))
  const start = length >= HUGE_PAGE_BYTES ? (addon?.adviseFrames(new Uint8Array(buffer)) ?? 0) : 0
  return new Uint8Array(buffer, lead + start, length)
}

/** Less than this is left to the garbage collector. */
const MIN_RETURNED_BYTES = 256 * 1024

/**
 * Gives the system the memory of an erased array, which has its buffer to itself and must not be used again. An idle
 * process collects no garbage, and so would keep it.
 */
export function returnMemory({ buffer }: ArrayBufferView): void {
  if (buffer.byteLength < MIN_RETURNED_BYTES) return
  if (addon !== undefined) return addon.discardMemory(new Uint8Array(buffer))
  // A closed port drops what is sent through it, and a buffer that was transferred with that is freed at once.
  const { port1, port2 } = new MessageChannel()
  port1.close()
  port2.close()
  port1.postMessage(undefined, [buffer as ArrayBuffer])
}
