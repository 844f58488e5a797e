import { checkInteger } from '../../base/arguments.js'
import { allocate, copyBytes } from '../../base/bytes.js'
import { PagesealError } from '../../base/errors.js'
import { type Address, Device, type MediumKind } from './device.js'

/** Node 20 grows a SharedArrayBuffer no further. Only address space is taken up front. */
const MAX_MEMORY_BYTES = 2 ** 32

/** A SharedArrayBuffer. Nothing outlives the process, so there is nothing to flush. */
export class MemoryDevice extends Device {
  readonly kind: MediumKind = 'memory'
  override readonly addressable: boolean = true
  private buffer: SharedArrayBuffer
  private bytes: Uint8Array

  constructor(buffer?: SharedArrayBuffer) {
    super()
    this.buffer =
      buffer ?? allocate(MAX_MEMORY_BYTES, () => new SharedArrayBuffer(0, { maxByteLength: MAX_MEMORY_BYTES }))
    this.bytes = new Uint8Array(this.buffer, 0, this.buffer.byteLength)
  }

  get size(): number {
    return this.bytes.length
  }

  loadInto(offset: number, target: Uint8Array, start: number, length: number): void {
    copyBytes(this.bytes, offset, target, start, length)
  }

  storeFrom(offset: number, source: Uint8Array, start: number, length: number): void {
    this.check()
    copyBytes(source, start, this.bytes, offset, length)
  }

  override view(offset: number): Uint8Array {
    this.viewStart = offset
    return this.bytes
  }

  resize(size: number): void {
    this.check()
    if (checkInteger(size, 'size', 0) > MAX_MEMORY_BYTES) {
      throw new PagesealError('NO_SPACE', "':memory:' holds 4 GiB at most, metadata included; use a file")
    }
    // The buffer cannot shrink, so the part that is cut off is zeroed: a later growth must show zeros there.
    this.bytes.fill(0, size)
    if (size > this.buffer.byteLength) allocate(size, () => this.buffer.grow(size))
    this.bytes = new Uint8Array(this.buffer, 0, size)
  }

  override refresh(): void {
    this.bytes = new Uint8Array(this.buffer, 0, this.buffer.byteLength)
  }

  address(): Address {
    return { kind: 'memory', buffer: this.buffer }
  }

  protected sync(): void {}

  override close(): void {
    this.buffer = new SharedArrayBuffer(0)
    this.refresh()
  }
}
