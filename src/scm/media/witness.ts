// Notices that another program has copied a file over ours. The lock cannot prevent that, since `cp` does not ask for
// it. Three things are checked, and each detects copies that the others miss:
//
//   the tripwire            any copy that empties the file first; it needs the addon
//   the superblock's MAC    a copy of another file, or of this one as it was during another open
//   the last write          a copy of this file from earlier in this open, if one thread writes sealed pages to a disk
import { copyBytes } from '../../base/bytes.js'
import { setTripwire, type Tripwire } from './tripwire.js'

/** How much of the last write is compared. That covers a sealed page's stamp, and a key header's sequence number. */
export const WITNESS_BYTES = 32
/** Enough to tell two MACs apart, and short because each access to an in-place region compares it. */
const MAC_BYTES = 8

/** The shortest record of a log. */
const MIN_FOLLOWED_BYTES = 64

// The memory that threads share, in bytes.
const OFFSET_AT = 0
const MAC_AT = 8
const VERSION_AT = MAC_AT + MAC_BYTES
const MEMORY_BYTES = VERSION_AT + 4

/** The version once the thread that opened the file has closed it, after which anyone may change the file. */
const RELEASED = -1
const NOWHERE = -1

export class Witness {
  private readonly fd: number
  private readonly holds: (offset: number, bytes: Uint8Array) => boolean
  private tripwire: Tripwire | undefined
  private memory: SharedArrayBuffer = new SharedArrayBuffer(MEMORY_BYTES)
  private joined: boolean = false
  private macOffset: number = NOWHERE
  private mac: Uint8Array = new Uint8Array(this.memory, MAC_AT, MAC_BYTES)
  /** Odd while the MAC is being written, when other threads cannot compare it. */
  private version: Int32Array = new Int32Array(this.memory, VERSION_AT, 1)
  private followsWrites: boolean = false
  private lastOffset: number = NOWHERE
  private readonly last: Uint8Array = new Uint8Array(WITNESS_BYTES)

  /** `holds` says whether the file has some bytes at an offset. */
  constructor(fd: number, holds: (offset: number, bytes: Uint8Array) => boolean) {
    this.fd = fd
    this.holds = holds
  }

  watch(offset: number, mac: Uint8Array, followsWrites: boolean): void {
    this.macOffset = offset
    this.mac.set(mac.subarray(0, MAC_BYTES))
    this.followsWrites = followsWrites
  }

  /** Returns what another thread gives to `join`. That thread may write anywhere, so our last write proves nothing. */
  share(): SharedArrayBuffer {
    this.followsWrites = false
    this.lastOffset = NOWHERE
    new Float64Array(this.memory, OFFSET_AT, 1)[0] = this.macOffset
    return this.memory
  }

  join(memory: SharedArrayBuffer): void {
    this.memory = memory
    this.joined = true
    this.macOffset = new Float64Array(memory, OFFSET_AT, 1)[0]
    this.mac = new Uint8Array(memory, MAC_AT, MAC_BYTES)
    this.version = new Int32Array(memory, VERSION_AT, 1)
  }

  seesOverwrite(): boolean {
    if (this.tripwire?.isTripped()) return Atomics.load(this.version, 0) !== RELEASED
    if (this.lastOffset !== NOWHERE && !this.holds(this.lastOffset, this.last)) return true
    if (this.macOffset === NOWHERE || this.holds(this.macOffset, this.mac)) return false
    // The thread that opened the file may have been writing the MAC, so look again while it is not.
    const version = Atomics.load(this.version, 0)
    return version % 2 === 0 && !this.holds(this.macOffset, this.mac) && Atomics.load(this.version, 0) === version
  }

  /** Stops comparing the range: if the write fails, its content is unknown and `afterWrite` is not called. */
  beforeWrite(offset: number, length: number): void {
    if (offset < this.lastOffset + WITNESS_BYTES && offset + length > this.lastOffset) this.lastOffset = NOWHERE
    if (this.coversMac(offset, length)) Atomics.or(this.version, 0, 1)
  }

  afterWrite(offset: number, source: Uint8Array, start: number, length: number): void {
    if (this.coversMac(offset, length)) {
      copyBytes(source, start + this.macOffset - offset, this.mac, 0, MAC_BYTES)
      Atomics.add(this.version, 0, 1)
    }
    // Shorter writes, such as progress words, repeat the same few values, so an older copy could match them.
    if (this.followsWrites && length >= MIN_FOLLOWED_BYTES) {
      copyBytes(source, start, this.last, 0, WITNESS_BYTES)
      this.lastOffset = offset
    }
  }

  /** A superblock is always written whole. */
  private coversMac(offset: number, length: number): boolean {
    return offset <= this.macOffset && this.macOffset < offset + length
  }

  /** Takes the length that this thread has found or set. */
  resized(length: number): void {
    if (this.lastOffset + WITNESS_BYTES > length) this.lastOffset = NOWHERE
    if (this.macOffset + MAC_BYTES > length) this.macOffset = NOWHERE
    if (length > 0) {
      this.tripwire ??= setTripwire(this.fd)
    } else {
      this.tripwire?.remove()
      this.tripwire = undefined
    }
  }

  close(): void {
    this.resized(0)
    if (!this.joined) Atomics.store(this.version, 0, RELEASED)
  }
}
