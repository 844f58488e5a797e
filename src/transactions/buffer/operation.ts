// An operation is one change to a map's keys. It has the same bytes in the log, the write buffer and the leftovers:
//
//   0 kind   1 map (3 bytes)   4 length of the key   8 length of the value   12 the key, then the value
import { copyBytes, readUint32, readUint48, writeUint32 } from '../../base/bytes.js'
import type { MapId } from '../../base/numbers.js'
import type { Clock } from '../clock.js'

/** The kinds without this bit are puts. Their two lowest bits say which format the value has. */
export const DELETE = 4
/** Removes every key of the map. It has no key of its own. */
export const CLEAR = 5
/** Set in the kind of a put whose value starts with the time at which it expires. */
export const EXPIRING = 8
const KIND_MASK = 0x7f
/** Set in the kind of an operation that was rolled back. It never reaches the medium. */
const ROLLED_BACK = 0x80

export const OPERATION_HEAD_BYTES = 12

/** The first `length` of `bytes`. */
export interface Bytes {
  readonly bytes: Uint8Array
  readonly length: number
}

export const NO_BYTES: Bytes = { bytes: new Uint8Array(0), length: 0 }

export const kindOf = (bytes: Uint8Array, at: number): number => bytes[at] & KIND_MASK
export const isPut = (bytes: Uint8Array, at: number): boolean => (bytes[at] & DELETE) === 0
export const mapOf = (bytes: Uint8Array, at: number): MapId =>
  bytes[at + 1] | (bytes[at + 2] << 8) | (bytes[at + 3] << 16)
export const keyStart = (at: number): number => at + OPERATION_HEAD_BYTES
export const keyLengthOf = (bytes: Uint8Array, at: number): number => readUint32(bytes, at + 4)
export const valueStart = (bytes: Uint8Array, at: number): number => keyStart(at) + keyLengthOf(bytes, at)
export const operationEnd = (bytes: Uint8Array, at: number): number => valueStart(bytes, at) + readUint32(bytes, at + 8)

/** In milliseconds since 1970, or Infinity. */
export function expiryOfPut(bytes: Uint8Array, at: number): number {
  return (bytes[at] & EXPIRING) === 0 ? Infinity : readUint48(bytes, valueStart(bytes, at))
}

/** Whether an operation is a put that has not expired. Only one that can expire makes it read the clock. */
export function isLivePut(bytes: Uint8Array, at: number, clock: Clock): boolean {
  return isPut(bytes, at) && ((bytes[at] & EXPIRING) === 0 || expiryOfPut(bytes, at) > clock.now())
}

function operandOf(bytes: Uint8Array, start: number, end: number): Bytes {
  return { bytes: bytes.subarray(start, end), length: end - start }
}

export const keyOperand = (bytes: Uint8Array, at: number): Bytes =>
  operandOf(bytes, keyStart(at), valueStart(bytes, at))
export const valueOperand = (bytes: Uint8Array, at: number): Bytes =>
  operandOf(bytes, valueStart(bytes, at), operationEnd(bytes, at))

export const isRolledBack = (bytes: Uint8Array, at: number): boolean => (bytes[at] & ROLLED_BACK) !== 0

export function setRolledBack(bytes: Uint8Array, at: number): void {
  bytes[at] |= ROLLED_BACK
}

export function writeOperation(
  bytes: Uint8Array,
  at: number,
  kind: number,
  map: MapId,
  key: Bytes,
  value: Bytes,
): void {
  writeUint32(bytes, at, kind | (map << 8))
  writeUint32(bytes, at + 4, key.length)
  writeUint32(bytes, at + 8, value.length)
  copyBytes(key.bytes, 0, bytes, keyStart(at), key.length)
  copyBytes(value.bytes, 0, bytes, keyStart(at) + key.length, value.length)
}

/** Whether the bytes from `start` to `end` are whole operations of known kinds. */
export function areOperations(bytes: Uint8Array, start: number, end: number): boolean {
  let at = start
  while (keyStart(at) <= end && (bytes[at] <= CLEAR || bytes[at] >> 2 === EXPIRING >> 2)) at = operationEnd(bytes, at)
  return at === end
}

/** Orders an operation's key and another. */
export function compareKey(bytes: Uint8Array, at: number, key: Uint8Array, start: number, length: number): number {
  const ownLength = keyLengthOf(bytes, at)
  const ownStart = keyStart(at)
  for (let index = 0, end = ownLength < length ? ownLength : length; index < end; index++) {
    const order = bytes[ownStart + index] - key[start + index]
    if (order !== 0) return order
  }
  return ownLength - length
}
