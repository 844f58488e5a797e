import { asBuffer } from '../scm/bytes.js'

export function toBase64(bytes: Uint8Array): string {
  return asBuffer(bytes).toString('base64')
}

export function fromBase64(text: string): Uint8Array {
  return Buffer.from(text, 'base64')
}

export function wipeAll(arrays: readonly Uint8Array[]): void {
  for (const bytes of arrays) bytes.fill(0)
}

export function sameBytes(left: Uint8Array, right: Uint8Array): boolean {
  return left.length === right.length && Buffer.compare(left, right) === 0
}
