// An engine is a library that does AES for us. All engines give the same bytes.
import type { PhysicalPage } from '../base/numbers.js'

export type EngineName = 'native' | 'node' | 'noble'

/**
 * Handles `count` consecutive pages whose counters are consecutive too, and returns how many succeeded. The nonce is
 * eight zero bytes and the counter; the associated data is the page number in eight bytes. Stamps are not touched.
 */
export type GcmPages = (
  page: PhysicalPage,
  counter: number,
  count: number,
  plain: Uint8Array,
  plainStart: number,
  records: Uint8Array,
  recordStart: number,
) => number

/** Handles one message in memory of the caller's. `output` is as long as `input`, and may be the same bytes. */
export type GcmInto<Result> = (
  nonce: Uint8Array,
  associated: Uint8Array,
  input: Uint8Array,
  output: Uint8Array,
  tag: Uint8Array,
) => Result

/** AES-256-GCM under one key. A sealed message ends with its tag. */
export interface Gcm {
  seal(nonce: Uint8Array, associated: Uint8Array, plain: Uint8Array): Uint8Array
  /** Undefined if the message is not authentic. */
  open(nonce: Uint8Array, associated: Uint8Array, sealed: Uint8Array): Uint8Array | undefined
  sealInto: GcmInto<void>
  /** False if the message is not authentic. Nothing of it is then left in `output`. */
  openInto: GcmInto<boolean>
  sealPages: GcmPages
  openPages: GcmPages
  destroy(): void
}

/** The tweak counts 512-byte units whatever the sector size, as `plain64` does in LUKS2. */
export type XtsSectors = (
  tweak: number,
  sectorBytes: number,
  length: number,
  input: Uint8Array,
  inputStart: number,
  output: Uint8Array,
  outputStart: number,
) => void

/** AES-XTS under one key of 32 or 64 bytes. */
export interface Xts {
  encrypt: XtsSectors
  decrypt: XtsSectors
  destroy(): void
}

/** An engine keeps its own copy of each key. */
export interface Engine {
  readonly name: EngineName
  gcm(key: Uint8Array): Gcm
  xts(key: Uint8Array): Xts
}
