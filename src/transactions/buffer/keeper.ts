// Write buffers are plaintext, so they must not outlast `idleMs`. A merge usually empties them before that. One that
// cannot be merged, or that only an iterator still needs, is encrypted where it lies until its next use.
import { allocateFrames, asBuffer, PAGE_BYTES, returnMemory, wipeAll, writeUint64 } from '../../base/bytes.js'
import type { Gcm } from '../../cipher/engine.js'
import { TAG_BYTES } from '../../cipher/page-cipher.js'
import type { Vault } from '../../file/vault.js'
import { randomBytes } from '../../scm/environment.js'

export interface Keepable {
  /** All of its memory that says anything about keys or values. */
  readonly plaintext: Uint8Array[]
  readonly weight: number
  /** It must call `wake` before its next use. */
  doze(): void
}

/** What it takes to decrypt one array again. */
interface Seal {
  readonly nonce: Uint8Array
  readonly tag: Uint8Array
}

const NOTHING: Uint8Array = new Uint8Array(0)
/** An idle handle merges two generations before its sweep. */
const KEPT_UNUSED = 2

export class BufferKeeper {
  private readonly vault: Vault
  private readonly onUse: () => void
  /** The buffers that are plaintext, and whether each was used since the last sweep. */
  private readonly open: Map<Keepable, boolean> = new Map()
  /** Held weakly: a sealed buffer needs no erasing, so it can be collected along with an iterator that was dropped. */
  private readonly seals: WeakMap<Keepable, Seal[]> = new WeakMap()
  /** Under a key that is drawn for this handle, and stored nowhere. */
  private gcm: Gcm | undefined
  private nonces: number = 0
  private notices: boolean = true
  /** Memory that the system has mapped already, for the next buffer. A sweep lets it go. */
  private spare: Buffer | undefined
  /**
   * The other memory of the last few buffers, which a sweep gives back to the system. Doing that at once would make a
   * busy process fault it in again.
   */
  private unused: ArrayBufferView[][] = []

  constructor(vault: Vault, onUse: () => void) {
    this.vault = vault
    this.onUse = onUse
  }

  get plaintextPages(): number {
    let weight = 0
    for (const buffer of this.open.keys()) weight += buffer.weight
    return Math.ceil(weight / PAGE_BYTES)
  }

  /** Notes a use, and decrypts the buffer if it is sealed. */
  wake(buffer: Keepable): void {
    const { plaintext } = buffer
    this.seals.get(buffer)?.forEach(({ nonce, tag }, index) => {
      if (this.gcm?.openInto(nonce, NOTHING, plaintext[index], plaintext[index], tag)) return
      throw this.vault.device.poison(new Error('memory that held changes was damaged'))
    })
    this.seals.delete(buffer)
    this.open.set(buffer, this.notices || this.open.get(buffer) === true)
    this.onUse()
  }

  /** Runs background work, whose use of a buffer does not keep the next sweep from sealing it. */
  unnoticed<T>(work: () => T): T {
    this.notices = false
    try {
      return work()
    } finally {
      this.notices = true
    }
  }

  seal(buffer: Keepable): void {
    if (!this.open.delete(buffer)) return
    buffer.doze()
    const gcm = this.gcm ?? this.drawKey()
    const sealArray = (bytes: Uint8Array): Seal => {
      const seal = { nonce: new Uint8Array(12), tag: new Uint8Array(TAG_BYTES) }
      this.nonces++
      writeUint64(seal.nonce, 0, this.nonces)
      gcm.sealInto(seal.nonce, NOTHING, bytes, bytes, seal.tag)
      return seal
    }
    this.seals.set(buffer, buffer.plaintext.map(sealArray))
  }

  private drawKey(): Gcm {
    const key = randomBytes(this.vault.environment, 32)
    this.gcm = this.vault.settings.engine.gcm(key)
    key.fill(0)
    return this.gcm
  }

  /** Seals the buffers that went unused since the last sweep. */
  sweep(): void {
    this.returnUnused()
    for (const [buffer, wasUsed] of this.open) {
      if (wasUsed) this.open.set(buffer, false)
      else this.seal(buffer)
      buffer.doze()
    }
  }

  /** Memory of at least this many bytes, all zero. */
  takeMemory(bytes: number): Buffer {
    const { spare } = this
    if (spare === undefined || spare.length < bytes)
      return asBuffer(allocateFrames(Math.ceil(bytes / PAGE_BYTES), false))
    this.spare = undefined
    return spare
  }

  /** Takes back a buffer's memory, which has been erased. */
  forget(buffer: Keepable, memory: Buffer, others: ArrayBufferView[]): void {
    const { spare } = this
    const isLarger = memory.length > (spare?.length ?? 0)
    this.open.delete(buffer)
    if (isLarger) this.spare = memory
    const rest = isLarger ? spare : memory
    this.unused = [rest === undefined ? others : [rest, ...others], ...this.unused.slice(0, KEPT_UNUSED - 1)]
  }

  private returnUnused(): void {
    for (const array of this.unused.flat()) returnMemory(array)
    if (this.spare !== undefined) returnMemory(this.spare)
    this.unused = []
    this.spare = undefined
  }

  /** Erases the buffers that are plaintext, and the key of the others. */
  destroy(): void {
    for (const buffer of this.open.keys()) wipeAll(buffer.plaintext)
    this.open.clear()
    this.returnUnused()
    this.gcm?.destroy()
  }
}
