// The JSON half of a LUKS2 header. Objects keep the fields that are not named here. LUKS2 writes 64-bit numbers as
// decimal strings.
import type { Kdf, Pbkdf2Cost } from '../secrets/kdf.js'

export type Table<T> = Readonly<Record<string, T>>

export interface Area {
  readonly type: string
  readonly offset: string
  readonly size: string
}

export interface AnyKeyslot {
  readonly type: string
  readonly area: Area
}

/** A keyslot that holds a key under a secret. Its `kdf` and `af` may still be of types that are not supported. */
export interface Keyslot extends AnyKeyslot {
  readonly type: 'luks2'
  readonly key_size: number
  readonly priority?: number
  readonly af: { readonly type: string; readonly stripes: number; readonly hash: string }
  readonly area: Area & { readonly encryption: string; readonly key_size: number }
  readonly kdf: Kdf
  /** Pageseal's checksum of the area. It applies only while `salt` equals `kdf.salt`: see `isDamaged`. */
  readonly pageseal?: { readonly salt?: unknown; readonly sha256?: unknown } | null
}

export interface Digest extends Pbkdf2Cost {
  readonly keyslots: readonly string[]
  readonly segments: readonly string[]
  readonly salt: string
  readonly digest: string
}

export interface Segment {
  readonly type: string
  readonly offset: string
  readonly size: string
  /** These three are present when the type is `crypt`. */
  readonly encryption?: string
  readonly iv_tweak?: string
  readonly sector_size?: number
  readonly integrity?: { readonly type?: unknown } | null
}

export interface Token {
  readonly type: string
  readonly keyslots: readonly string[]
  readonly [field: string]: unknown
}

export interface Config {
  readonly json_size: string
  readonly keyslots_size: string
  readonly requirements?: { readonly mandatory?: readonly string[] }
  /** Parts of the keyslots area that may hold key material to which no keyslot refers. */
  readonly pageseal_wipe?: readonly { readonly offset: string; readonly size: string }[]
}

export interface Metadata {
  readonly keyslots: Table<AnyKeyslot>
  readonly tokens: Table<Token>
  readonly segments: Table<Segment>
  readonly digests: Table<Digest>
  readonly config: Config
}

/** Keyslots, tokens, segments and digests are each numbered below this. */
export const TABLE_ENTRIES: number = 32
export const BINARY_BYTES: number = 4096
export const AREA_ALIGNMENT_BYTES: number = 4096
export const MAX_KEYSLOTS_BYTES: number = 128 * 1024 * 1024

/** The cipher of keyslot areas, and the segment cipher of an in-place file. */
export const XTS_CIPHER_NAME: string = 'aes-xts-plain64'

/** The segment cipher of a sealed file. cryptsetup shows it, but no kernel implements it. */
export const SEALED_CIPHER_NAME: string = 'xaes-256-gcm'

export function isKeyslot(keyslot: AnyKeyslot): keyslot is Keyslot {
  return keyslot.type === 'luks2'
}

/** The lowest number that a table does not use. */
export function freeNumber(table: Table<unknown>): number | undefined {
  for (let number = 0; number < TABLE_ENTRIES; number++) if (!(number in table)) return number
  return undefined
}

export function mapTable<T>(table: Table<T>, change: (entry: T, id: string) => T): Table<T> {
  return Object.fromEntries(Object.entries(table).map(([id, entry]) => [id, change(entry, id)]))
}

export function filterTable<T>(table: Table<T>, keep: (entry: T, id: string) => boolean): Table<T> {
  return Object.fromEntries(Object.entries(table).filter(([id, entry]) => keep(entry, id)))
}
