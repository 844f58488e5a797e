// Nonces: each instance draws its own random prefix, never reads one from the medium to encrypt new data, and counts
// up from zero. So no crash, revert or copy of the file can make a nonce serve two plaintexts.
// A key rotation does take its nonces from the medium, where anyone who has the old key can choose them. So it
// encrypts under a key of its own, which a random salt in the record selects.
import type { PhysicalPage } from '../base/numbers.js'
import { createHmac } from 'node:crypto'
import { copyBytes, equalBytes, PAGE_BYTES, readUint32, writeUint32 } from '../base/bytes.js'
import { type Environment, randomBytes } from '../scm/environment.js'
import { SEALED_RECORD_BYTES } from '../scm/layout.js'
import type { Engine, Gcm } from './engine.js'
import { KeyCopy } from './key-copy.js'
import { type PageCipher, PREFIX_BYTES, SALT_AT, SALT_BYTES, STAMP_BYTES, TAG_AT, TAG_BYTES } from './page-cipher.js'
import { subkeyCipher } from './xaes.js'

interface Subkey {
  readonly prefix: Uint8Array
  readonly salt: Uint8Array
  readonly gcm: Gcm
}

const GCM_NONCE_BYTES = 12
const COUNTER_LIMIT = 2 ** 32
const NO_SALT: Uint8Array = new Uint8Array(SALT_BYTES)
const SALT_LABEL = 'pageseal-salt'
/** The cache needs a bound, since a file has a prefix for each open and lane that wrote a page which is still in it. */
const MAX_CACHED_SUBKEYS = 1024

/** XAES-256-GCM with the page number as associated data. One instance serves one lane. */
export class SealedCipher implements PageCipher {
  private readonly engine: Engine
  private readonly key: KeyCopy
  private readonly environment: Environment
  private readonly counterLimit: number
  /** Keyed by a 30-bit hash of the prefix and the salt, which V8 stores without allocating. */
  private readonly subkeys: Map<number, Subkey> = new Map()
  /** Empty until the first encryption. */
  private prefix: Uint8Array = new Uint8Array(0)
  private counter: number = 0
  /** The subkey of `prefix`, which every encryption needs. */
  private own: Gcm | undefined
  private rotationSalt: Uint8Array | undefined
  private readonly nonce: Uint8Array = new Uint8Array(new ArrayBuffer(GCM_NONCE_BYTES))
  private readonly tag: Uint8Array = new Uint8Array(new ArrayBuffer(TAG_BYTES))

  constructor(engine: Engine, key: Uint8Array, environment: Environment, counterLimit: number = COUNTER_LIMIT) {
    this.engine = engine
    this.key = new KeyCopy(key)
    this.environment = environment
    this.counterLimit = counterLimit
  }

  /** The first of `count` counters that have not been used under `prefix`, which this may replace. */
  private takeCounters(count: number): number {
    if (this.prefix.length === 0 || this.counter + count > this.counterLimit) {
      this.prefix = randomBytes(this.environment, PREFIX_BYTES)
      this.counter = 0
      this.forgetOwn()
    }
    this.counter += count
    return this.counter - count
  }

  /**
   * Encrypts `body` in place, and starts `head` with its stamp and tag, as a page's record starts. `associated` must
   * not have the eight bytes that a page's has, so that neither can pass for the other.
   */
  encryptMessage(associated: Uint8Array, body: Uint8Array, head: Uint8Array): void {
    const counter = this.takeCounters(1)
    copyBytes(this.prefix, 0, head, 0, PREFIX_BYTES)
    writeUint32(head, PREFIX_BYTES, counter)
    writeUint32(this.nonce, GCM_NONCE_BYTES - 4, counter)
    this.ownSubkey().sealInto(this.nonce, associated, body, body, this.tag)
    copyBytes(this.tag, 0, head, TAG_AT, TAG_BYTES)
  }

  /** False if the message is not authentic. Its stamp and tag lie at `at` in `head`. */
  decryptMessage(associated: Uint8Array, body: Uint8Array, head: Uint8Array, at: number, plain: Uint8Array): boolean {
    copyBytes(head, at + PREFIX_BYTES, this.nonce, GCM_NONCE_BYTES - 4, 4)
    copyBytes(head, at + TAG_AT, this.tag, 0, TAG_BYTES)
    return this.subkey(head, at, NO_SALT, 0).openInto(this.nonce, associated, body, plain, this.tag)
  }

  encrypt(
    page: PhysicalPage,
    count: number,
    plain: Uint8Array,
    plainStart: number,
    records: Uint8Array,
    recordStart: number,
  ): void {
    const first = this.takeCounters(count)
    for (let index = 0, at = recordStart; index < count; index++, at += SEALED_RECORD_BYTES) {
      copyBytes(this.prefix, 0, records, at, PREFIX_BYTES)
      writeUint32(records, at + PREFIX_BYTES, first + index)
      copyBytes(NO_SALT, 0, records, at + SALT_AT, SALT_BYTES)
    }
    this.ownSubkey().sealPages(page, first, count, plain, plainStart, records, recordStart)
  }

  decrypt(
    page: PhysicalPage,
    count: number,
    plain: Uint8Array,
    plainStart: number,
    records: Uint8Array,
    recordStart: number,
  ): number {
    let done = 0
    while (done < count) {
      const at = recordStart + done * SEALED_RECORD_BYTES
      const counter = readUint32(records, at + PREFIX_BYTES)
      // Pages that were written together are opened in one call.
      let run = 1
      for (let next = at + SEALED_RECORD_BYTES; done + run < count; run++, next += SEALED_RECORD_BYTES) {
        if (readUint32(records, next + PREFIX_BYTES) !== counter + run) break
        if (!equalBytes(records, at, records, next, PREFIX_BYTES)) break
        if (!equalBytes(records, at + SALT_AT, records, next + SALT_AT, SALT_BYTES)) break
      }
      const to = plainStart + done * PAGE_BYTES
      const gcm = this.subkey(records, at, records, at + SALT_AT)
      const opened = gcm.openPages(page + done, counter, run, plain, to, records, at)
      done += opened
      if (opened < run) break
    }
    return done
  }

  /** Decrypts one page only if it is the version with this stamp. The nonce comes from the stamp, not the medium. */
  decryptVersion(
    page: PhysicalPage,
    stamps: Uint8Array,
    stampStart: number,
    plain: Uint8Array,
    plainStart: number,
    records: Uint8Array,
    recordStart: number,
  ): boolean {
    if (!equalBytes(stamps, stampStart, records, recordStart, STAMP_BYTES)) return false
    const counter = readUint32(stamps, stampStart + PREFIX_BYTES)
    const gcm = this.subkey(stamps, stampStart, records, recordStart + SALT_AT)
    return gcm.openPages(page, counter, 1, plain, plainStart, records, recordStart) === 1
  }

  /**
   * Encrypts a page under the stamp that its record already has. For key rotation alone, and only for plaintext that
   * the old key has just authenticated under that stamp. The salt selects a fresh key, so the nonce is not reused.
   */
  encryptKeepingStamp(page: PhysicalPage, plain: Uint8Array, record: Uint8Array, start: number): void {
    this.rotationSalt ??= randomBytes(this.environment, SALT_BYTES)
    record.set(this.rotationSalt, start + SALT_AT)
    const gcm = this.subkey(record, start, this.rotationSalt, 0)
    gcm.sealPages(page, readUint32(record, start + PREFIX_BYTES), 1, plain, 0, record, start)
  }

  /** Whether `encryptKeepingStamp` of this very instance wrote the record. */
  hasRotated(record: Uint8Array, start: number): boolean {
    return this.rotationSalt !== undefined && equalBytes(this.rotationSalt, 0, record, start + SALT_AT, SALT_BYTES)
  }

  private ownSubkey(): Gcm {
    this.own ??= this.derive(this.prefix, NO_SALT)
    return this.own
  }

  private subkey(bytes: Uint8Array, start: number, salts: Uint8Array, saltStart: number): Gcm {
    const hash = (readUint32(bytes, start) ^ readUint32(salts, saltStart)) >>> 2
    const cached = this.subkeys.get(hash)
    if (
      cached !== undefined &&
      equalBytes(cached.prefix, 0, bytes, start, PREFIX_BYTES) &&
      equalBytes(cached.salt, 0, salts, saltStart, SALT_BYTES)
    )
      return cached.gcm
    if (cached !== undefined) this.forget(hash)
    else if (this.subkeys.size >= MAX_CACHED_SUBKEYS) this.forget(this.subkeys.keys().next().value as number)
    const prefix = Uint8Array.from(bytes.subarray(start, start + PREFIX_BYTES))
    const salt = Uint8Array.from(salts.subarray(saltStart, saltStart + SALT_BYTES))
    const gcm = this.derive(prefix, salt)
    this.subkeys.set(hash, { prefix, salt, gcm })
    return gcm
  }

  private derive(prefix: Uint8Array, salt: Uint8Array): Gcm {
    if (equalBytes(salt, 0, NO_SALT, 0, SALT_BYTES)) return subkeyCipher(this.engine, this.key.bytes, prefix, 0)
    const key = createHmac('sha256', this.key.bytes).update(SALT_LABEL).update(salt).digest()
    try {
      return subkeyCipher(this.engine, key, prefix, 0)
    } finally {
      key.fill(0)
    }
  }

  private forget(hash: number): void {
    this.subkeys.get(hash)?.gcm.destroy()
    this.subkeys.delete(hash)
  }

  private forgetOwn(): void {
    this.own?.destroy()
    this.own = undefined
  }

  destroy(): void {
    this.forgetOwn()
    for (const hash of this.subkeys.keys()) this.forget(hash)
    this.key.erase()
  }
}
