import { MAPS_PER_DIRECTORY } from '../pagemap/entry.js'
import type { MirrorRule } from '../pagemap/mirrors.js'
import { BRANCH } from './btree/node.js'

/** The pages of a store that lead to others: every branch, and all of the tree of names. Odd maps hold long values. */
export const STORE_MIRRORS: MirrorRule = {
  appliesTo: (map) => map % 2 === 0,
  wantsMirror: (map, plain, start) => map % MAPS_PER_DIRECTORY === 0 || plain[start] === BRANCH,
}
