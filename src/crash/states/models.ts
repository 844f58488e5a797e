import { type Page, PAGE_BYTES } from '../simulation/page.js'

export type CrashModel = 'pmem' | 'pmem-words' | 'disk'

/**
 * A *block* (a cache line or a sector) persists independently of all others. It has up to eight *atoms* (words, or
 * the whole sector), which never tear. A *mask* names atoms of one page, with a byte per block and a bit per atom.
 */
export interface Rules {
  readonly blockBytes: number
  readonly atomBytes: number
  /** Whether cached stores to one block persist in program order. */
  readonly ordered: boolean
  /** Whether a fence covers every write, flushed or not, by any thread. */
  readonly syncsAll: boolean
}

export const RULES: Record<CrashModel, Rules> = {
  pmem: { blockBytes: 64, atomBytes: 8, ordered: true, syncsAll: false },
  'pmem-words': { blockBytes: 64, atomBytes: 8, ordered: false, syncsAll: false },
  disk: { blockBytes: 512, atomBytes: 512, ordered: false, syncsAll: true },
}

/** Never changed once something else can see it. */
export type Mask = Uint8Array

export function emptyMask(rules: Rules): Mask {
  return new Uint8Array(PAGE_BYTES / rules.blockBytes)
}

/** The atoms that the bytes `start..end` of a page touch. */
export function rangeMask(rules: Rules, start: number, end: number): Mask {
  const { blockBytes, atomBytes } = rules
  const mask = emptyMask(rules)
  for (let block = Math.floor(start / blockBytes); block * blockBytes < end; block++) {
    const first = Math.floor(Math.max(0, start - block * blockBytes) / atomBytes)
    const last = Math.ceil(Math.min(blockBytes, end - block * blockBytes) / atomBytes)
    mask[block] = (1 << last) - (1 << first)
  }
  return mask
}

// These are plain loops because `map` and `some` on typed arrays cost several times as much.

export function both(left: Mask, right: Mask): Mask {
  const mask = new Uint8Array(left.length)
  for (let block = 0; block < mask.length; block++) mask[block] = left[block] & right[block]
  return mask
}

export function either(left: Mask, right: Mask): Mask {
  const mask = new Uint8Array(left.length)
  for (let block = 0; block < mask.length; block++) mask[block] = left[block] | right[block]
  return mask
}

export function without(left: Mask, right: Mask): Mask {
  const mask = new Uint8Array(left.length)
  for (let block = 0; block < mask.length; block++) mask[block] = left[block] & ~right[block]
  return mask
}

export function isEmpty(mask: Mask): boolean {
  for (let block = 0; block < mask.length; block++) if (mask[block] !== 0) return false
  return true
}

/** The offset in the page of each atom of a mask. */
export function atomsOf(rules: Rules, mask: Mask): number[] {
  const offsets: number[] = []
  for (let block = 0; block < mask.length; block++) {
    for (let bits = mask[block], at = block * rules.blockBytes; bits !== 0; bits >>= 1, at += rules.atomBytes) {
      if (bits & 1) offsets.push(at)
    }
  }
  return offsets
}

export function copyAtoms(rules: Rules, mask: Mask, from: Page, to: Page): void {
  const [source, target, atomWords] = [from.words, to.words, rules.atomBytes >> 2]
  for (let block = 0; block < mask.length; block++) {
    for (let bits = mask[block], at = (block * rules.blockBytes) >> 2; bits !== 0; bits >>= 1, at += atomWords) {
      if (bits & 1) for (let index = at; index < at + atomWords; index++) target[index] = source[index]
    }
  }
}

/** Those atoms of a mask in which two pages differ. */
export function differing(rules: Rules, mask: Mask, before: Page, after: Page): Mask {
  const [left, right, atomWords] = [before.words, after.words, rules.atomBytes >> 2]
  const changed = emptyMask(rules)
  for (let block = 0; block < mask.length; block++) {
    for (let bit = 1, at = (block * rules.blockBytes) >> 2; bit <= mask[block]; bit <<= 1, at += atomWords) {
      let index = at
      while (index < at + atomWords && left[index] === right[index]) index++
      if (index < at + atomWords) changed[block] |= bit & mask[block]
    }
  }
  return changed
}
