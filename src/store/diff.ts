// The keys that differ between two versions. Only leaves that the versions do not share are read.
import { differences } from '../pagemap/changes.js'
import { type Entry, NO_ENTRY, VERSIONED } from '../pagemap/entry.js'
import type { FrozenView } from '../pagemap/frozen-view.js'
import type { Contents } from '../transactions/buffer/contents.js'
import { ALL_KEYS, OperationCursor } from '../transactions/buffer/cursor.js'
import { keyStart, valueStart } from '../transactions/buffer/operation.js'
import { NONE } from '../transactions/buffer/write-buffer.js'
import { eachLeafCell } from './btree/leaves.js'
import { keyOf } from './btree/node.js'
import type { Tree } from './btree/tree.js'
import { listTrees, OWN_KEYS } from './collections.js'
import { type Encoded, type KeyCodec, STORED_VALUES } from './encoding/codecs.js'
import { readEntry } from './entries.js'

export interface KeyChange<K = string> {
  /** Null for the store's own keys. */
  readonly collection: string | null
  readonly key: K
  readonly type: 'added' | 'changed' | 'deleted'
}

type Side = readonly [contents: Contents<FrozenView>, tree: Tree | undefined]

/** @internal In the order of collections and keys. `skipped` are collections to leave out. */
export function changedKeys<K>(
  before: Contents<FrozenView>,
  after: Contents<FrozenView>,
  keys: KeyCodec<K>,
  skipped: ReadonlySet<string>,
): KeyChange<K>[] {
  const [old, now] = [before, after].map((contents) => listTrees(contents, [VERSIONED]))
  const names = [...new Set([...old.keys(), ...now.keys()])].filter((name) => !skipped.has(name)).sort()
  const changes: KeyChange<K>[] = []
  for (const collection of [null, ...names]) {
    const sides: Side[] = [
      [before, collection === null ? OWN_KEYS : old.get(collection)],
      [after, collection === null ? OWN_KEYS : now.get(collection)],
    ]
    for (const text of candidates(sides)) {
      const key = Buffer.alloc(text.length, text, 'latin1')
      const [was, is] = sides.map((side) => valueIn(side, key))
      const same = was && is && was.format === is.format && Buffer.compare(was.bytes, is.bytes) === 0
      for (const value of [was, is]) value?.bytes.fill(0)
      if (same || (!was && !is)) continue
      changes.push({
        collection,
        key: keys.decode(key, 0, key.length),
        type: !was ? 'added' : !is ? 'deleted' : 'changed',
      })
    }
  }
  return changes
}

/**
 * The keys of the operations and of the leaves that differ, as Latin-1 strings, which sort as their bytes do. A long
 * value needs no look of its own, since changing it changes its leaf too.
 */
function candidates(sides: readonly Side[]): string[] {
  const { reader } = sides[0][0].view
  const keys = new Set<string>()
  const [before, after] = sides.map(([contents, tree]): Entry => {
    if (tree === undefined) return NO_ENTRY
    const cursor = new OperationCursor(contents, tree.nodes, ALL_KEYS, false)
    for (; cursor.at !== NONE; cursor.advance()) {
      keys.add(cursor.bytes.toString('latin1', keyStart(cursor.at), valueStart(cursor.bytes, cursor.at)))
    }
    return cursor.hidesPages ? NO_ENTRY : contents.view.topOf(tree.nodes)
  })
  const note = (bytes: Buffer, cell: number): void => {
    keys.add((keyOf(bytes, cell) as Buffer).toString('latin1'))
  }
  for (const change of differences(reader, before, after)) {
    eachLeafCell(reader, change.before, note)
    eachLeafCell(reader, change.after, note)
  }
  return [...keys].sort()
}

function valueIn([contents, tree]: Side, key: Uint8Array): Encoded | undefined {
  return tree && readEntry(contents, tree, { bytes: key, length: key.length }, STORED_VALUES)
}
