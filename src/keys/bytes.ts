export function toBase64(bytes: Uint8Array): string {
  return asBuffer(bytes).toString('base64')
}

export function fromBase64(text: string): Uint8Array {
  return Buffer.from(text, 'base64')
}

/** A view, not a copy. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)
}

export function wipeAll(arrays: readonly Uint8Array[]): void {
  for (const bytes of arrays) bytes.fill(0)
}

export function sameBytes(left: Uint8Array, right: Uint8Array): boolean {
  return left.length === right.length && Buffer.compare(left, right) === 0
}

export function roundUp(value: number, unit: number): number {
  return Math.ceil(value / unit) * unit
}
