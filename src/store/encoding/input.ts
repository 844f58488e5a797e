// Reading a stored value's bytes. No result shares memory with them, or with another result.
import { copyBytes } from '../../base/bytes.js'
import { PagesealError } from '../../base/errors.js'

/** V8 keeps an array of up to this size on its heap, where it is cheap until native code asks for its address. */
const HEAP_BYTES = 64

/** Up to this length, ASCII is made into a string sooner here than by a call into the runtime. */
const SHORT_TEXT_BYTES = 12

const { fromCharCode } = String

/** `reason` never quotes the value. */
export function cannotRebuild(reason: string): PagesealError {
  const advice = 'read it with the runtime that wrote it, or save its bytes with "pageseal export"'
  return new PagesealError('UNSUPPORTED', `The stored value cannot be rebuilt here, since ${reason}; ${advice}`)
}

export function unknownForm(): PagesealError {
  return cannotRebuild('it has an unknown form')
}

/** A copy whose `buffer` holds these bytes and no others. */
export function copyOut(bytes: Uint8Array, start: number, end: number): Buffer {
  const length = end - start
  if (length > HEAP_BYTES) {
    const copy = Buffer.allocUnsafeSlow(length)
    copyBytes(bytes, start, copy, 0, length)
    return copy
  }
  const copy = Buffer.alloc(length)
  for (let index = 0; index < length; index++) copy[index] = bytes[start + index]
  return copy
}

/** Gives an object a field of its own, even one such as `__proto__` that assignment would treat otherwise. */
export function defineField(object: object, name: string | number, value: unknown, enumerable: boolean = true): void {
  Object.defineProperty(object, name, { value, enumerable, writable: true, configurable: true })
}

function asciiOf(bytes: Uint8Array, start: number, end: number): string | undefined {
  for (let at = start; at < end; at++) if (bytes[at] >= 0x80) return undefined
  let text = ''
  for (let at = start; at < end; at += 4) {
    const left = end - at
    if (left === 1) text += fromCharCode(bytes[at])
    else if (left === 2) text += fromCharCode(bytes[at], bytes[at + 1])
    else if (left === 3) text += fromCharCode(bytes[at], bytes[at + 1], bytes[at + 2])
    else text += fromCharCode(bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3])
  }
  return text
}

/** A position in `bytes`, which never passes `end`: what lies beyond is other values. */
export class Input {
  readonly bytes: Buffer
  readonly end: number
  at: number

  constructor(bytes: Buffer, start: number, end: number) {
    this.bytes = bytes
    this.at = start
    this.end = end
  }

  /** Passes `count` bytes and returns their offset. */
  skip(count: number): number {
    const { at } = this
    if (at + count > this.end) throw unknownForm()
    this.at = at + count
    return at
  }

  byte(): number {
    return this.bytes[this.skip(1)]
  }

  copy(count: number): Buffer {
    const at = this.skip(count)
    return copyOut(this.bytes, at, at + count)
  }

  /** UTF-8, unless another encoding is given. */
  text(count: number, encoding?: 'latin1' | 'utf16le'): string {
    const start = this.skip(count)
    const end = start + count
    const isShort = count <= SHORT_TEXT_BYTES && encoding !== 'utf16le'
    return (isShort ? asciiOf(this.bytes, start, end) : undefined) ?? this.bytes.toString(encoding, start, end)
  }

  checkEnded(): void {
    if (this.at !== this.end) throw unknownForm()
  }
}
