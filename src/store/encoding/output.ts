// The buffers in which a key or a value is laid out on its way into a store. None comes from Node's Buffer pool, which
// any module can read.
import { allocate, copyBytes } from '../../base/bytes.js'

export const MAX_KEY_BYTES = 64 * 1024
export const MAX_VALUE_BYTES = 256 * 1024 * 1024
/** The limit is on the value, not on the few bytes that frame it. */
export const MAX_STORED_BYTES = MAX_VALUE_BYTES + 32

const FIRST_BYTES = 4096
/** A larger buffer is let go after use. */
const MAX_KEPT_BYTES = 1024 * 1024
/** Up to these lengths a loop beats the cost of a call into the runtime. */
const LOOP_UNITS = 32
const LOOP_BYTES = 32

export function checkKeyLength(length: number, name: string): void {
  if (length > MAX_KEY_BYTES) throw new RangeError(`${name} is longer than ${MAX_KEY_BYTES} bytes`)
}

export class TooLongError extends RangeError {
  constructor() {
    super('value is longer than 256 MiB; store it in parts, or in a volume')
  }
}

/** Bytes that grow at their end. Nothing is ever written past `length`, so `erase` leaves no plaintext. */
export class Output {
  bytes: Buffer = Buffer.alloc(FIRST_BYTES)
  view: DataView = new DataView(this.bytes.buffer)
  length: number = 0
  private readonly maxBytes: number

  constructor(maxBytes: number = MAX_STORED_BYTES) {
    this.maxBytes = maxBytes
  }

  /** Adds `count` bytes and returns their offset. It may replace `bytes` and `view`, so read those afterwards. */
  extend(count: number): number {
    const at = this.length
    if (at + count > this.bytes.length) this.grow(at + count)
    this.length = at + count
    return at
  }

  private grow(needed: number): void {
    if (needed > this.maxBytes) throw new TooLongError()
    const size = Math.min(this.maxBytes, Math.max(needed + FIRST_BYTES, 2 * this.bytes.length))
    const larger = allocate(size, () => Buffer.alloc(size))
    this.bytes.copy(larger, 0, 0, this.length)
    this.bytes.fill(0, 0, this.length)
    this.use(larger)
  }

  private use(bytes: Buffer): void {
    this.bytes = bytes
    this.view = new DataView(bytes.buffer)
  }

  byte(value: number): void {
    const at = this.extend(1)
    this.bytes[at] = value
  }

  append(source: Uint8Array, length: number = source.length): void {
    const at = this.extend(length)
    copyBytes(source, 0, this.bytes, at, length)
  }

  /** Adds well-formed text as UTF-8. */
  text(text: string): void {
    if (text.length <= LOOP_UNITS && this.ascii(text)) return
    // UTF-8 takes up to three bytes for a unit of a string.
    if (this.length + 3 * text.length <= this.bytes.length) this.length += this.bytes.write(text, this.length)
    else this.encoded(text, Buffer.byteLength(text), 'utf8')
  }

  /** Adds nothing, and returns false, unless all of the text is ASCII. */
  ascii(text: string): boolean {
    const at = this.extend(text.length)
    const { bytes } = this
    for (let index = 0; index < text.length; index++) {
      const unit = text.charCodeAt(index)
      if (unit >= 0x80) {
        this.truncate(at)
        return false
      }
      bytes[at + index] = unit
    }
    return true
  }

  /** Adds text that takes `count` bytes in that encoding. */
  encoded(text: string, count: number, encoding: BufferEncoding): void {
    const at = this.extend(count)
    this.bytes.write(text, at, count, encoding)
  }

  /** Erases everything from `at` on. */
  truncate(at: number): void {
    const { bytes, length } = this
    if (length - at > LOOP_BYTES) Uint8Array.prototype.fill.call(bytes, 0, at, length)
    else for (let index = at; index < length; index++) bytes[index] = 0
    this.length = at
  }

  erase(): void {
    this.truncate(0)
    if (this.bytes.length > MAX_KEPT_BYTES) this.use(Buffer.alloc(FIRST_BYTES))
  }
}

/**
 * One store's spare outputs. A call has those that it takes to itself, so a second call from inside it, as from a
 * getter, cannot write over them. They are erased as they come back, and so hold no plaintext between calls.
 */
export class Scratch {
  private readonly spare: Output[] = []

  take(): Output {
    return this.spare.pop() ?? new Output()
  }

  giveBack(output: Output): void {
    output.erase()
    this.spare.push(output)
  }
}
