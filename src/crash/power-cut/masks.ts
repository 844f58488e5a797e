// A mask is a set of the atoms of one page: a byte for each block, and in it a bit for each atom.
import { PAGE_BYTES } from '../../base/bytes.js'
import type { Page } from '../simulation/page.js'
import type { Rules } from './models.js'

/** Masks are shared between pieces and outcomes, so only the function that makes one may change it. */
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
