// Divides cells among as few nodes as hold them, as evenly as their sizes allow.
import { NODE_BYTES } from './node.js'

/** The sizes of some cells in order, each with its pointer. */
export interface Sizes {
  readonly sizes: ArrayLike<number>
  readonly from: number
  readonly to: number
}

/** Where each node starts if they are filled from the last one backwards. No division can start one earlier. */
function earliestStarts({ sizes, from, to }: Sizes): number[] {
  const starts: number[] = []
  let used = 0
  for (let index = to - 1; index >= from; index--) {
    if (used + sizes[index] > NODE_BYTES) {
      starts.push(index + 1)
      used = 0
    }
    used += sizes[index]
  }
  if (to > from) starts.push(from)
  return starts.reverse()
}

export function countNodes(cells: Sizes): number {
  return earliestStarts(cells).length
}

/** The index of each node's first cell, and then `to`. `totalBytes` is the sum of the sizes. */
export function findCuts(cells: Sizes, totalBytes: number): number[] {
  const { sizes, to } = cells
  const cuts = earliestStarts(cells)
  let bytesLeft = totalBytes
  for (let node = 1; node < cuts.length; node++) {
    const nodesLeft = cuts.length - node
    const goal = bytesLeft / (nodesLeft + 1)
    let index = cuts[node - 1]
    let used = 0
    const takesNext = (): boolean =>
      index < to - nodesLeft && used + sizes[index] <= NODE_BYTES && used + sizes[index] / 2 <= goal
    for (; index < cuts[node] || used === 0 || takesNext(); index++) used += sizes[index]
    cuts[node] = index
    bytesLeft -= used
  }
  return [...cuts, to]
}
