// A vault is an open Pageseal file: its key header, superblock and pages. Regions and volumes are built on one.
//
// Invariants:
// V1. Nothing is written before `activate`, so an open that fails leaves the file as it was.
// V2. Both superblocks say `inUse` before a progress word or a bit changes, and until every page is sealed again.
//     The one exception is the clearing of an in-place bitmap for a rotation: see rotation.ts.
// V3. The header of an in-place file carries a requirement for as long as the superblock may say `inUse`.
// V4. The file is durably long enough, and its new pages are ready, before the superblock counts them.
import { PAGE_BYTES } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import { createCipher, EncryptedPages } from '../cipher/encrypted-pages.js'
import { type Header, withRequirements } from '../luks/header/header.js'
import { settleHeader, writeHeader } from '../luks/header/write.js'
import { type Secret, wipeSecret } from '../luks/secrets/secret.js'
import { Lane } from '../recovery/lane.js'
import {
  allLanes,
  NOTHING_RECOVERED,
  recover,
  type RecoveryReport,
  repairBitmap,
  settleWords,
} from '../recovery/recover.js'
import { type FileState, findAllInterrupted, type Interrupted } from '../recovery/replay.js'
import { type Environment, environmentOf } from '../scm/environment.js'
import { Layout } from '../scm/layout.js'
import type { Device } from '../scm/media/device.js'
import { ScratchDevice } from '../scm/media/scratch-device.js'
import {
  encodeSuperblock,
  settleSuperblocks,
  type Superblock,
  watchSuperblock,
  writeSuperblock,
} from '../scm/superblock.js'
import type { Settings } from './options.js'

export const SUBSYSTEM = 'pageseal'

/** Keeps cryptsetup from treating the data as an ordinary LUKS2 segment. */
export const REQUIREMENTS = { sealed: 'pageseal-sealed-v1', 'in-place': 'pageseal-in-use-v1' } as const

export interface Unlocked {
  header: Header
  superblock: Superblock
  /** The key under which `superblock` is authentic: the old one in the first moments of a rotation. */
  superblockKey: Uint8Array
  volumeKey: Uint8Array
  /** Present from the start of a key rotation to its end. */
  oldKey: Uint8Array | undefined
  /** The keyslot of the secret, while it has one that is known. */
  slot: number | undefined
}

const FILL_PAGES = 256

export class Vault implements Unlocked {
  readonly device: Device
  readonly settings: Settings
  readonly environment: Environment
  readonly layout: Layout
  header: Header
  superblock: Superblock
  superblockKey: Uint8Array
  volumeKey: Uint8Array
  oldKey: Uint8Array | undefined
  slot: number | undefined
  /** Kept until close, since a key rotation has to make this secret's keyslot again. */
  secret: Secret
  pages: EncryptedPages
  recovery: RecoveryReport = NOTHING_RECOVERED
  private closed: boolean = false
  private readonly interrupted: readonly Interrupted[]

  constructor(device: Device, settings: Settings, unlocked: Unlocked) {
    this.device = device
    this.settings = settings
    this.environment = environmentOf(device)
    this.secret = settings.secret
    this.header = unlocked.header
    this.superblock = unlocked.superblock
    this.superblockKey = unlocked.superblockKey
    this.volumeKey = unlocked.volumeKey
    this.oldKey = unlocked.oldKey
    this.slot = unlocked.slot
    this.layout = new Layout(this.superblock, this.header.metadataEndBytes)
    watchSuperblock(device, this.header.metadataEndBytes, this.superblock, this.superblockKey)
    this.interrupted = this.superblock.inUse ? findAllInterrupted(device, this.layout, this.state) : []
    const oldCipher = this.superblock.rotating ? this.cipherFor(this.oldKey as Uint8Array) : undefined
    this.pages = new EncryptedPages(device, this.layout, this.cipherFor(this.superblockKey), oldCipher)
  }

  get pageCount(): number {
    return Math.ceil(this.superblock.sizeBytes / PAGE_BYTES)
  }

  private get state(): FileState {
    // Until the new key vouches for the superblock, the bitmap is being cleared and says nothing.
    return { pageCount: this.pageCount, rotating: this.superblock.rotating || this.superblockKey === this.oldKey }
  }

  cipherFor(key: Uint8Array): EncryptedPages['cipher'] {
    return createCipher(this.layout.mode, this.settings.engine, key, this.environment)
  }

  /** Shows the file as recovery would leave it, without writing. */
  preview(): void {
    const { inUse, mode } = this.superblock
    const mayHoldPlaintext = inUse && mode === 'in-place' && !this.state.rotating
    if (this.interrupted.length > 0 || mayHoldPlaintext) this.useDevice(new ScratchDevice(this.device))
    this.report(this.pages.device === this.device ? 0 : recover(this.pages, this.state, this.interrupted))
  }

  /** Recovers the file and marks it in use. */
  activate(): void {
    const { device, layout } = this
    const crashed = this.superblock.inUse
    this.useDevice(device)
    // After a kill, what is visible may not be durable. Settling the header fences all of this.
    settleSuperblocks(device, this.header.metadataEndBytes)
    settleWords(this.pages, crashed)
    const allEncrypted = !crashed || layout.mode === 'sealed'
    if (allEncrypted && !this.superblock.rotating) repairBitmap(this.pages, this.pageCount)
    this.header = settleHeader(device, this.header)
    this.setRequirement(true)
    this.report(crashed ? recover(this.pages, this.state, this.interrupted) : 0)
    if (crashed) {
      device.syncName()
      // A crash during Copy leaves plaintext in a buffer, with no word to say so. The update below is the fence.
      if (layout.mode === 'in-place') for (const lane of allLanes(this.pages)) new Lane(this.pages, lane).scrub()
      // An interrupted growth leaves a tail that cryptsetup would count as data.
      if (device.size > layout.fileBytes(this.pageCount)) device.resize(layout.fileBytes(this.pageCount))
    }
    this.update({ inUse: true })
  }

  private report(sealedPages: number): void {
    const rotating = this.oldKey !== undefined
    this.recovery = { crashed: this.superblock.inUse, replayed: this.interrupted, sealedPages, rotating }
  }

  private useDevice(device: Device): void {
    const { cipher, oldCipher } = this.pages
    if (this.pages.device === device) return
    if (this.pages.device !== this.device) this.pages.device.close()
    this.pages = new EncryptedPages(device, this.layout, cipher, oldCipher)
  }

  /** The lane of the thread that opened the file. */
  createLane(): Lane {
    return new Lane(this.pages, 0)
  }

  /** Changes the superblock durably, and with `key` the key that vouches for it. */
  update(changes: Partial<Superblock>, key: Uint8Array = this.superblockKey): void {
    const next = { ...this.superblock, ...changes, sequence: this.superblock.sequence + 1 }
    const current = encodeSuperblock(this.superblock, this.superblockKey)
    this.mustFinish(() =>
      writeSuperblock(this.device, this.header.metadataEndBytes, encodeSuperblock(next, key), current),
    )
    this.superblock = next
    this.superblockKey = key
  }

  /** Runs writes after which, if they fail, this handle no longer knows what the file holds. */
  mustFinish<T>(write: () => T): T {
    this.device.check()
    try {
      return write()
    } catch (error) {
      throw this.device.poison(error)
    }
  }

  private setRequirement(inUse: boolean): void {
    const { mode } = this.layout
    const wanted = inUse || mode === 'sealed' || this.oldKey !== undefined
    if (this.header.requirements.includes(REQUIREMENTS[mode]) === wanted) return
    this.header = writeHeader(this.device, withRequirements(this.header, wanted ? [REQUIREMENTS[mode]] : []))
  }

  /** Lengthens the file. With `zeroed` the new pages read as zeros; without, they are invalid until written. */
  grow(sizeBytes: number, zeroed: boolean): void {
    const { device, layout } = this
    const from = this.pageCount
    const to = Math.ceil(sizeBytes / PAGE_BYTES)
    device.check()
    if (to > from) {
      device.resize(layout.fileBytes(to))
      try {
        if (layout.mode === 'sealed') this.pages.bitmap.initialize(from, to)
        if (zeroed) this.fillWithZeros(from, to)
      } catch (error) {
        this.mustFinish(() => device.resize(layout.fileBytes(from)))
        throw error
      }
      device.fence()
    }
    this.update({ sizeBytes })
  }

  fillWithZeros(fromPage: number, toPage: number): void {
    const zeros = new Uint8Array(Math.min(FILL_PAGES, toPage - fromPage) * PAGE_BYTES)
    for (let page = fromPage; page < toPage; page += FILL_PAGES) {
      this.pages.write(page, Math.min(FILL_PAGES, toPage - page), zeros, 0)
    }
  }

  /** Cuts off free pages. The new length needs no fence: an open after a crash cuts them off again. */
  shrink(pageCount: number): void {
    const { device, layout } = this
    const end = layout.pageOffset(pageCount - 1) + layout.recordBytes
    const fileBytes = layout.fileBytes(pageCount)
    // The file ends inside the next record, and no key rotation would reach what is left of that.
    if (fileBytes > end) device.stream(end, new Uint8Array(fileBytes - end))
    this.update({ sizeBytes: pageCount * PAGE_BYTES })
    device.resize(fileBytes)
  }

  /** Records a clean close. Every page must be sealed. */
  markClosed(anchor: number = 0): void {
    this.update({ inUse: false, anchor })
    this.setRequirement(false)
  }

  /** Erases the keys and lets go of the file, without a write. */
  release(): void {
    if (this.closed) return
    this.closed = true
    this.pages.destroy()
    this.pages.device.close()
    this.volumeKey.fill(0)
    this.oldKey?.fill(0)
    wipeSecret(this.secret)
    this.device.close()
  }
}

export function closedError(): PagesealError {
  return new PagesealError('CLOSED', 'This handle is closed; open the file again')
}

export function readOnlyError(): PagesealError {
  return new PagesealError('READ_ONLY', 'This handle is read-only; open the file without readOnly to change it')
}
