import { copyBytes, PAGE_BYTES } from '../../base/bytes.js'
import { PagesealError } from '../../base/errors.js'
import { type Address, Device, type MediumKind } from './device.js'

/** Shows another device with changes that stay in memory, so that a crashed file can be recovered without a write. */
export class ScratchDevice extends Device {
  readonly kind: MediumKind
  private readonly base: Device
  private readonly blocks: Map<number, Uint8Array> = new Map()

  constructor(base: Device) {
    super()
    this.base = base
    this.kind = base.kind
  }

  get size(): number {
    return this.base.size
  }

  loadInto(offset: number, target: Uint8Array, start: number, length: number): void {
    this.base.loadInto(offset, target, start, length)
    eachBlock(offset, length, (index, within, done, count) => {
      const block = this.blocks.get(index)
      if (block !== undefined) copyBytes(block, within, target, start + done, count)
    })
  }

  storeFrom(offset: number, source: Uint8Array, start: number, length: number): void {
    this.check()
    eachBlock(offset, length, (index, within, done, count) => {
      const at = index * PAGE_BYTES
      const block = this.blocks.get(index) ?? this.base.load(at, Math.min(PAGE_BYTES, this.size - at))
      this.blocks.set(index, block)
      copyBytes(source, start + done, block, within, count)
    })
  }

  resize(): void {
    throw new PagesealError('READ_ONLY', 'The file is open read-only')
  }

  address(): Address {
    throw new PagesealError('UNSUPPORTED', 'This file needs recovery before threads share it; open it for writing once')
  }

  protected sync(): void {}

  override check(): void {
    this.base.check()
    super.check()
  }

  /** The base stays open. */
  override close(): void {
    super.close()
    for (const block of this.blocks.values()) block.fill(0)
    this.blocks.clear()
  }
}

function eachBlock(
  offset: number,
  length: number,
  visit: (index: number, within: number, done: number, count: number) => void,
): void {
  for (let done = 0; done < length;) {
    const within = (offset + done) % PAGE_BYTES
    const count = Math.min(length - done, PAGE_BYTES - within)
    visit((offset + done - within) / PAGE_BYTES, within, done, count)
    done += count
  }
}
