import { getHashes } from 'node:crypto'

/** The hashes that cryptsetup and OpenSSL call by the same name, with their output sizes. */
const OUTPUT_BYTES = new Map([
  ['sha1', 20],
  ['sha224', 28],
  ['sha256', 32],
  ['sha384', 48],
  ['sha512', 64],
  ['sha3-256', 32],
  ['sha3-512', 64],
  ['ripemd160', 20],
])

let onThisHost: Set<string> | undefined

/** The output size of a hash, or undefined if it cannot be computed here. */
export function hashBytes(name: string): number | undefined {
  if (name === 'sha256') return 32
  onThisHost ??= new Set(getHashes())
  return onThisHost.has(name) ? OUTPUT_BYTES.get(name) : undefined
}
