// The rules that a file keeps about itself. They bind callers of the API, not someone who can write the raw file.
import { scryptSync, timingSafeEqual } from 'node:crypto'
import { checkOptions } from '../base/arguments.js'
import { asBuffer } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import { readDocument, writeDocument } from '../pagemap/document.js'
import { RULES_MAP } from '../pagemap/entry.js'
import type { PageEditor, View } from '../pagemap/view.js'
import { type Environment, randomBytes } from '../scm/environment.js'

export type Access = 'writable' | 'append-only' | 'read-only'

export interface CollectionRules {
  readonly access: Access
  /** False leaves the collection out of snapshots. */
  readonly versioned: boolean
}

export interface CheckpointPolicy {
  /** The least time between two checkpoints. One is made only if something has changed. */
  readonly intervalMs: number
  /** How many to keep. Default: all. */
  readonly keepCount?: number
  /** How long to keep them. Age removes at most two for each new one, and never the newest. Default: for ever. */
  readonly maxAgeMs?: number
}

export interface Rules {
  readonly admin?: { readonly salt: string; readonly hash: string }
  readonly checkpoints?: CheckpointPolicy
  /** A null name is the store's own keys. */
  readonly collections?: readonly (CollectionRules & { readonly name: string | null })[]
  /** A volume's read-only ranges, sorted, and none touching another. */
  readonly ranges?: readonly { readonly offset: number; readonly length: number }[]
}

export interface AdminOptions {
  /** The admin secret, if the file has one. */
  admin?: string | Uint8Array
}

export function readRules(view: View): Rules {
  return readDocument<Rules>(view, RULES_MAP) ?? {}
}

export function writeRules(pages: PageEditor, rules: Rules): void {
  writeDocument(pages, RULES_MAP, rules)
}

/** The hash lies inside the encrypted file, so it need only slow down someone who has opened that already. */
const SCRYPT = { N: 16_384, r: 8, p: 1 }

function hashSecret(secret: unknown, salt: string, name: string): Buffer {
  if (typeof secret !== 'string' && !(secret instanceof Uint8Array))
    throw new TypeError(`${name} must be a string or bytes`)
  return scryptSync(typeof secret === 'string' ? secret.normalize('NFC') : secret, salt, 32, SCRYPT)
}

export function makeAdmin(secret: string | Uint8Array, environment: Environment): Rules['admin'] {
  const salt = asBuffer(randomBytes(environment, 16)).toString('base64')
  const hash = hashSecret(secret, salt, 'secret').toString('base64')
  if (secret.length === 0) throw new RangeError('The admin secret must not be empty')
  return { salt, hash }
}

/**
 * Throws `PROTECTED` if the file has an admin secret and the options do not carry it. `action` is a verb, such as
 * "revert".
 */
export function checkAdmin({ admin }: Rules, options: AdminOptions, action: string): void {
  checkOptions(options, ['admin'])
  if (admin === undefined) return
  if (options.admin === undefined) throw new PagesealError('PROTECTED', `To ${action}, give the admin secret`)
  if (!timingSafeEqual(hashSecret(options.admin, admin.salt, 'admin'), Buffer.from(admin.hash, 'base64'))) {
    throw new PagesealError('PROTECTED', `The admin secret is wrong; it is needed to ${action}`)
  }
}
