import { emptyMask } from './masks.js'
import { keep, keepNone, type Outcome, tearsOf } from './outcome.js'
import type { Moment } from './tracker.js'

/** One content that a block may end with, and the atoms of each piece that give it. */
interface Version {
  readonly bytes: Buffer
  readonly kept: readonly (readonly [piece: number, bits: number])[]
  /** A cached store is lost in part, so no later one may survive. */
  readonly stalled: boolean
}

/** Every outcome of a power cut at a moment, or undefined if there are more than `limit`. */
export function enumerate(moment: Moment, limit: number, tearing: boolean): Outcome[] | undefined {
  const { pieces, rules } = moment
  let outcomes = lengthsOf(moment).map((resizes) => ({ ...keepNone(moment), resizes }))
  const blocks: [block: number, pieces: number[]][] = []
  for (let first = 0, end = 0; first < pieces.length; first = end) {
    while (pieces[end]?.pageNumber === pieces[first].pageNumber) end++
    for (let block = 0; block < pieces[first].pending.length; block++) {
      const indices: number[] = []
      for (let index = first; index < end; index++) if (pieces[index].pending[block] !== 0) indices.push(index)
      if (indices.length > 0) blocks.push([block, indices])
    }
    // Nearly every pending block doubles the count, so there is no need to look at more.
    if (2 ** blocks.length > limit * 16) return undefined
  }
  const versions: Version[][] = []
  let count = outcomes.length
  for (const [block, indices] of blocks) {
    const found = versionsOf(moment, block, indices, limit / count)
    if (!found) return undefined
    versions.push(found)
    count *= found.length
  }
  if (count > limit) return undefined
  blocks.forEach(([block], at) => {
    outcomes = versions[at].flatMap((version) =>
      outcomes.map((partial) => {
        const outcome = { ...partial, kept: [...partial.kept] }
        for (const [index, bits] of version.kept)
          keep(moment, outcome, index, emptyMask(rules).fill(bits, block, block + 1))
        return outcome
      }),
    )
  })
  if (!tearing) return outcomes
  const all: Outcome[] = [...outcomes]
  for (const outcome of outcomes) {
    for (const [block, indices] of blocks) {
      for (const index of indices.slice(indices.findLastIndex((other) => outcome.kept[other]?.[block]) + 1)) {
        for (const tear of tearsOf(moment, outcome, index, block)) all.push({ ...outcome, tear })
        if (all.length > limit) return undefined
      }
    }
  }
  return all
}

/** For each length that the medium may have, a number of surviving resizes that gives it. */
function lengthsOf({ durable, resizes }: Moment): number[] {
  return [...new Map([durable.size, ...resizes.map(({ length }) => length)].map((size, at) => [size, at])).values()]
}

function versionsOf(moment: Moment, block: number, indices: number[], limit: number): Version[] | undefined {
  const { pieces, durable } = moment
  const { blockBytes, atomBytes, ordered } = moment.rules
  const start = block * blockBytes
  const original = Buffer.from(durable.page(pieces[indices[0]].pageNumber).bytes.subarray(start, start + blockBytes))
  let versions: Version[] = [{ bytes: original, kept: [], stalled: false }]
  for (const index of indices) {
    const { event, pending, version: page } = pieces[index]
    const inOrder = ordered && event.kind === 'store'
    const next = new Map<string, Version>()
    for (const version of versions) {
      const choosable = inOrder && version.stalled ? 0 : pending[block]
      // Counts up through the subsets of `choosable`.
      for (let bits = 0; ; bits = (bits - choosable) & choosable) {
        const bytes = bits === 0 ? version.bytes : Buffer.from(version.bytes)
        for (let left = bits, at = 0; left !== 0; left >>= 1, at += atomBytes) {
          if (left & 1) for (let byte = at; byte < at + atomBytes; byte++) bytes[byte] = page.bytes[start + byte]
        }
        const stalled = version.stalled || (inOrder && bits !== pending[block])
        const key = bytes.toString('latin1')
        // Of two ways to the same bytes, the one that is not stalled can reach all that the other can.
        if (!next.has(key) || (next.get(key)!.stalled && !stalled)) {
          next.set(key, { bytes, kept: bits === 0 ? version.kept : [...version.kept, [index, bits]], stalled })
        }
        if (next.size > limit) return undefined
        if (bits === choosable) break
      }
    }
    versions = [...next.values()]
  }
  return versions
}
