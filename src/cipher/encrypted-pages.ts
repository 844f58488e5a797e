import { PAGE_BYTES } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import type { PhysicalPage } from '../base/numbers.js'
import { Bitmap } from '../scm/bitmap.js'
import type { Environment } from '../scm/environment.js'
import type { Layout, Mode } from '../scm/layout.js'
import type { Device } from '../scm/media/device.js'
import type { Engine } from './engine.js'
import type { PageCipher } from './page-cipher.js'
import { SealedCipher } from './sealed-cipher.js'
import { XtsCipher } from './xts-cipher.js'

/** Pages are encrypted this many at a time, so that they reach the medium from the processor's cache. */
export const CHUNK_PAGES = 32

export function createCipher(mode: Mode, engine: Engine, key: Uint8Array, environment: Environment): PageCipher {
  return mode === 'sealed' ? new SealedCipher(engine, key, environment) : new XtsCipher(engine, key)
}

/** The data pages of a file as one thread sees them, through the cipher. It knows nothing of crashes. */
export class EncryptedPages {
  readonly device: Device
  readonly layout: Layout
  readonly bitmap: Bitmap
  #cipher: PageCipher
  #oldCipher: PageCipher | undefined
  private outgoing: Uint8Array = new Uint8Array(0)

  constructor(device: Device, layout: Layout, cipher: PageCipher, oldCipher?: PageCipher) {
    this.device = device
    this.layout = layout
    this.bitmap = new Bitmap(device, layout)
    this.#cipher = cipher
    this.#oldCipher = oldCipher
  }

  /** The cipher of every write. */
  get cipher(): PageCipher {
    return this.#cipher
  }

  /** During a key rotation: the cipher of the pages that have not been re-encrypted yet. */
  get oldCipher(): PageCipher | undefined {
    return this.#oldCipher
  }

  /** Writes under `newCipher` from now on, and keeps the present cipher for reading until `endRotation`. */
  beginRotation(newCipher: PageCipher): void {
    this.#oldCipher = this.#cipher
    this.#cipher = newCipher
  }

  /** Erases the old cipher, if there is one. Every page must be under the new key. */
  endRotation(): void {
    this.#oldCipher?.destroy()
    this.#oldCipher = undefined
  }

  /** Decrypts up to `count` pages and returns how many: at least one, or it throws `CORRUPT`. */
  read(page: PhysicalPage, count: number, plain: Uint8Array, start: number): number {
    const { device, layout, oldCipher } = this
    // XTS accepts any key, so there the bitmap has to say which one is right.
    const underOldKey = oldCipher !== undefined && layout.mode === 'in-place' && !this.bitmap.get(page)
    const run = oldCipher === undefined ? layout.adjacent(page, count) : 1
    device.prefetch?.(layout.pageOffset(page), layout.recordBytes)
    const records = device.view(layout.pageOffset(page), run * layout.recordBytes)
    const at = device.viewStart
    let done = underOldKey ? 0 : this.cipher.decrypt(page, run, plain, start, records, at)
    if (done === 0 && oldCipher !== undefined) done = oldCipher.decrypt(page, 1, plain, start, records, at)
    device.check()
    if (done === 0) throw damagedPage(page)
    return done
  }

  /** Decrypts a sealed page if it is the version with this stamp, and is whole. */
  readVersion(page: PhysicalPage, stamps: Uint8Array, stampStart: number, plain: Uint8Array, start: number): boolean {
    const { device, layout } = this
    const offset = layout.pageOffset(page)
    if (offset + layout.recordBytes > device.size) return false
    device.prefetch?.(offset, layout.recordBytes)
    const records = device.view(offset, layout.recordBytes)
    const at = device.viewStart
    if ((this.cipher as SealedCipher).decryptVersion(page, stamps, stampStart, plain, start, records, at)) return true
    device.check()
    const oldCipher = this.oldCipher as SealedCipher | undefined
    return oldCipher?.decryptVersion(page, stamps, stampStart, plain, start, records, at) ?? false
  }

  /** Encrypts pages and streams them over what was there; the caller fences. */
  write(page: PhysicalPage, count: number, plain: Uint8Array, start: number): void {
    const { recordBytes } = this.layout
    for (let done = 0; done < count;) {
      const run = this.layout.adjacent(page + done, Math.min(count - done, CHUNK_PAGES))
      const records = this.records(run)
      this.cipher.encrypt(page + done, run, plain, start + done * PAGE_BYTES, records, 0)
      this.device.streamFrom(this.layout.pageOffset(page + done), records, 0, run * recordBytes)
      done += run
    }
  }

  /** A reused array for `count` records on their way to the medium. Decrypting in place puts plaintext in it. */
  records(count: number): Uint8Array {
    if (this.outgoing.length < count * this.layout.recordBytes) {
      this.outgoing.fill(0)
      this.outgoing = new Uint8Array(count * this.layout.recordBytes)
    }
    return this.outgoing
  }

  /** Erases the working arrays, here and in the device, that may hold plaintext. */
  wipe(): void {
    this.outgoing.fill(0)
    this.device.wipe()
  }

  destroy(): void {
    this.wipe()
    this.cipher.destroy()
    this.oldCipher?.destroy()
  }
}

export function damagedPage(page: PhysicalPage): PagesealError {
  return new PagesealError('CORRUPT', `Page ${page} is damaged or was tampered with; restore it from a backup`, {
    page,
  })
}
