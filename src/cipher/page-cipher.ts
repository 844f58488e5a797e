import type { PhysicalPage } from '../base/numbers.js'

/** Turns pages into records, their form on the medium, and back. A call takes `count` consecutive pages. */
export interface PageCipher {
  encrypt(
    page: PhysicalPage,
    count: number,
    plain: Uint8Array,
    plainStart: number,
    records: Uint8Array,
    recordStart: number,
  ): void
  /** Returns how many pages were authentic, counting from the first. Nothing of a refused page is left in `plain`. */
  decrypt(
    page: PhysicalPage,
    count: number,
    plain: Uint8Array,
    plainStart: number,
    records: Uint8Array,
    recordStart: number,
  ): number
  /** Erases the keys. */
  destroy(): void
}

// The fields of a sealed record. It starts with the stamp, which names this version of the page and gives its nonce:
// a random prefix, which selects the XAES subkey, and a little-endian counter.
export const PREFIX_BYTES = 12
export const STAMP_BYTES = 16
export const TAG_AT = 16
export const TAG_BYTES = 16
/** Zero unless a key rotation wrote the record. */
export const SALT_AT = 32
export const SALT_BYTES = 16
export const BODY_AT = 64
