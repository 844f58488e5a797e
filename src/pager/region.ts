import {
  checkBoolean,
  checkBytes,
  checkInteger,
  checkOptions,
  checkRange,
  checkSynchronous,
  checkSynchronousResult,
  isInRange,
  refuseOptions,
} from '../base/arguments.js'
import { allocate, PAGE_BYTES } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import type { Frame } from '../base/numbers.js'
import type { EngineName } from '../cipher/engine.js'
import { Keys } from '../file/keys.js'
import type { LuksImage } from '../file/luks-image.js'
import { closedError, readOnlyError, Vault } from '../file/vault.js'
import { NOTHING_RECOVERED, type RecoveryReport } from '../recovery/recover.js'
import { environmentOf } from '../scm/environment.js'
import type { Mode } from '../scm/layout.js'
import type { MediumKind } from '../scm/media/device.js'
import type { RegionCore } from './region-core.js'
import { Scope } from './scope.js'
import { type SharedRegion, shareRegion } from './share.js'

export interface RegionStats {
  readonly engine: EngineName
  readonly medium: MediumKind
  readonly mode: Mode
  /** This thread's lane. */
  readonly lane: number
  /** In all threads together. */
  readonly plaintextPages: number
  readonly dirtyPages: number
  /** By this thread: pages decrypted, changed pages made durable, and pages whose plaintext was removed. */
  readonly faults: number
  readonly writeBacks: number
  readonly evictions: number
}

/** What a region's handle owns beside its pages. A thread that has attached owns only its device and cipher. */
type RegionFile = Vault | LuksImage | { release(): void }

/** Bytes that are decrypted on first access and encrypted again from a timer. */
export class Region {
  readonly #core: RegionCore
  readonly #file: RegionFile
  readonly #engine: EngineName
  readonly #keys: Keys | undefined
  readonly #cancelExit: () => void
  readonly #scopes: Scope[] = []
  readonly #pinCounts: Map<Frame, number> = new Map()
  #rotating: boolean = false
  #closing: Promise<void> | undefined
  /** Set once the handle closes, and during an in-place key rotation: makes the error that every access then throws. */
  #refusal: (() => PagesealError) | undefined

  /** @internal */
  constructor(core: RegionCore, file: RegionFile, engine: EngineName) {
    this.#core = core
    this.#file = file
    this.#engine = engine
    this.#keys = !('header' in file)
      ? undefined
      : new Keys({
          file,
          checkOpen: () => this.#checkOpen(),
          checkWritable: () => {
            this.#checkWritable()
            core.confirm()
          },
          beginRotation: () => this.#beginRotation(),
          endRotation: () => this.#endRotation(),
        })
    // A program may remove a file that it is done with and exit without closing it. That is an error only if writes
    // are still waiting to be made durable.
    const closeAtExit = (): void => this.#closeNow(core.pager.table.count().dirtyPages > 0)
    this.#cancelExit = environmentOf(core.pages.device).onExit(closeAtExit)
  }

  /** In bytes. */
  get size(): number {
    if (this.#closing === undefined && this.#core.pager.threads?.isOpen) this.#core.refresh()
    return this.#core.sizeBytes
  }

  get mode(): Mode {
    return this.#core.pages.layout.mode
  }

  /** What opening the file found and did. */
  get recovery(): RecoveryReport {
    return this.#file instanceof Vault ? this.#file.recovery : NOTHING_RECOVERED
  }

  get keys(): Keys {
    if (this.#keys === undefined) throw ownerOnly('manage keys')
    return this.#keys
  }

  /** Returns a copy. Bytes that were never written are zero. */
  read(offset: number, length: number): Buffer {
    refuseOptions(arguments, 2, 'read')
    this.#checkAccess(offset, length)
    // Never from Buffer's pool, whose other users could see the plaintext.
    const bytes = allocate(length, () => Buffer.alloc(length))
    try {
      this.#transfer(offset, bytes, length, false)
    } catch (error) {
      bytes.fill(0)
      throw error
    }
    return bytes
  }

  /** Fills `target`. */
  readInto(offset: number, target: Uint8Array): void {
    refuseOptions(arguments, 2, 'readInto')
    const { length } = checkBytes(target, 'target')
    this.#checkAccess(offset, length)
    this.#transfer(offset, target, length, false)
  }

  write(offset: number, bytes: Uint8Array): void {
    refuseOptions(arguments, 2, 'write')
    const { length } = checkBytes(bytes, 'bytes')
    this.#checkAccess(offset, length)
    this.#checkWritable()
    this.#transfer(offset, bytes, length, true)
  }

  #transfer(offset: number, bytes: Uint8Array, length: number, writing: boolean): void {
    const { pager } = this.#core
    if (this.#scopes.length === 0) pager.transfer(offset, bytes, length, writing)
    else this.#amidScopes(() => pager.transfer(offset, bytes, length, writing))
  }

  /** Where views are copies, makes a call from a `withPages` callback act as if they were the pages themselves. */
  #amidScopes<T>(call: () => T): T {
    for (const scope of this.#scopes) scope.copyBack()
    try {
      return call()
    } finally {
      for (const scope of this.#scopes) scope.copyBack()
      for (const scope of this.#scopes) scope.reload()
    }
  }

  /**
   * Pins the pages of a range and calls back with a view of each, cut to the range. The views are the plaintext
   * itself, and are empty once the callback has returned. With `readOnly` the callback must not change them.
   */
  withPages<T>(
    offset: number,
    length: number,
    callback: (views: Uint8Array[]) => T,
    options: { readOnly?: boolean } = {},
  ): T {
    refuseOptions(arguments, 4, 'withPages')
    this.#checkAccess(offset, length)
    checkSynchronous(callback, 'callback')
    checkOptions(options, ['readOnly'])
    const writing = !checkBoolean(options.readOnly ?? this.#core.options.readOnly, 'readOnly')
    if (writing) this.#checkWritable()
    const { pager } = this.#core
    if (Math.ceil(((offset % PAGE_BYTES) + length) / PAGE_BYTES) > pager.table.capacity) {
      throw new RangeError(`A range of ${length} bytes cannot be pinned within maxPlaintextBytes; take it in parts`)
    }
    return this.#amidScopes(() => {
      const scope = new Scope(pager, this.#pinCounts, writing)
      this.#scopes.push(scope)
      try {
        const result = checkSynchronousResult(callback(scope.open(offset, length)), 'callback')
        // A mapped page that could not be read has shown zeros.
        this.#core.pages.device.check()
        return result
      } finally {
        this.#scopes.pop()
        scope.close()
      }
    })
  }

  /** Makes all earlier writes durable, those of other threads too. */
  persist(): void {
    refuseOptions(arguments, 0, 'persist')
    this.#checkUsable()
    for (const scope of this.#scopes) scope.copyBack()
    this.#core.persist()
  }

  /** Persists, and leaves no plaintext on the medium or in a frame. */
  seal(): void {
    refuseOptions(arguments, 0, 'seal')
    this.#checkUnpinned('seal')
    this.#core.seal()
    this.#core.confirm()
  }

  /** Makes the region `size` bytes long, durably. The new bytes are zero. */
  grow(size: number): void {
    refuseOptions(arguments, 1, 'grow')
    this.#checkUnpinned('grow')
    const vault = this.#ownVault('grow it')
    this.#checkWritable()
    const current = this.#core.sizeBytes
    if (checkInteger(size, 'size', current, vault.layout.maxPages * PAGE_BYTES) === current) return
    this.#core.confirm()
    vault.grow(size, true)
    this.#core.extend(size)
  }

  /** Returns what `attachRegion` takes in a worker thread. The first call seals the region. */
  share(): SharedRegion {
    refuseOptions(arguments, 0, 'share')
    this.#checkUnpinned('share')
    const vault = this.#ownVault('share it')
    if (this.#rotating || vault.oldKey !== undefined) throw rotationError()
    return shareRegion(vault, this.#core)
  }

  stats(): RegionStats {
    refuseOptions(arguments, 0, 'stats')
    this.#checkOpen()
    const { pager, pages } = this.#core
    const { threads, table } = pager
    const setting = { engine: this.#engine, medium: pages.device.kind, mode: this.mode, lane: threads?.lane ?? 0 }
    return { ...setting, ...table.count(), ...this.#core.counts() }
  }

  /** Seals everything and lets go of the file. In a thread that has attached, persists and frees the lane. */
  close(): Promise<void> {
    refuseOptions(arguments, 0, 'close')
    this.#refusal = closedError
    this.#closing ??= Promise.resolve(this.#keys?.settled()).then(() => this.#closeNow(true))
    return this.#closing
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  #closeNow(confirming: boolean): void {
    this.#refusal = closedError
    this.#closing ??= Promise.resolve()
    this.#cancelExit()
    try {
      // Only `process.exit()` inside a callback leaves a scope open here.
      for (const scope of this.#scopes.splice(0).reverse()) scope.close()
      this.#core.finish(confirming)
      if (this.#file instanceof Vault && !this.#core.options.readOnly) this.#file.markClosed()
    } finally {
      this.#core.release()
      this.#file.release()
    }
  }

  #beginRotation(): void {
    this.#core.unshare()
    this.#rotating = true
    if (this.mode === 'sealed') return
    // During a rotation a clear bit means the old key and not plaintext, so no page may be plaintext until it ends.
    this.#core.seal()
    this.#refusal = rotationError
  }

  #endRotation(): void {
    this.#rotating = false
    if (this.#refusal === rotationError) this.#refusal = undefined
  }

  #ownVault(action: string): Vault {
    if (this.#file instanceof Vault) return this.#file
    if (this.#keys === undefined) throw ownerOnly(action)
    throw new PagesealError('UNSUPPORTED', `Pageseal did not make this image, and cannot ${action}`)
  }

  #checkOpen(): void {
    if (this.#closing !== undefined) throw closedError()
  }

  #checkUsable(): void {
    if (this.#refusal !== undefined) throw this.#refusal()
    this.#core.check()
  }

  #checkWritable(): void {
    if (this.#core.options.readOnly) throw readOnlyError()
    const { removal } = this.#core.pages.device
    if (removal !== undefined) throw removal
  }

  #checkUnpinned(call: string): void {
    this.#checkUsable()
    if (this.#scopes.length > 0) throw new PagesealError('LOCKED', `Call ${call} after withPages has returned`)
  }

  #checkAccess(offset: number, length: number): void {
    this.#checkUsable()
    // Another thread may have grown the region.
    if (!isInRange(offset, length, this.#core.sizeBytes)) checkRange(offset, length, this.size)
  }
}

function ownerOnly(action: string): PagesealError {
  return new PagesealError('UNSUPPORTED', `Only the thread that opened the region can ${action}`)
}

function rotationError(): PagesealError {
  return new PagesealError(
    'LOCKED',
    'The volume key is being rotated; wait for keys.rotate(), or open the file for writing',
  )
}
