// The keys that differ between two versions. Only leaves that the versions do not share are read.
import { PAGE_BYTES, sameBytes } from '../base/bytes.js'
import { differences } from '../pagemap/changes.js'
import { FLAGS_AT, HIDES_BASE, VERSIONED } from '../pagemap/entry.js'
import type { FrozenView } from '../pagemap/frozen-view.js'
import type { Contents } from '../transactions/buffer/contents.js'
import { ALL_KEYS, type Bounds, OperationCursor } from '../transactions/buffer/cursor.js'
import { keyStart, valueStart } from '../transactions/buffer/operation.js'
import { NONE } from '../transactions/buffer/write-buffer.js'
import { type Clock, NO_TIME } from '../transactions/clock.js'
import { readKey } from './btree/long-keys.js'
import { cellAt, countOf, LEAF } from './btree/node.js'
import type { Tree } from './btree/tree.js'
import { listTrees, OWN_KEYS } from './collections.js'
import { BINARY_KEYS, type Encoded, STORED_VALUES } from './encoding/codecs.js'
import { copyOut } from './encoding/input.js'
import { EntryCursor, readEntry } from './entries.js'
import { keyAfter, narrowed } from './range.js'

export interface KeyChange<K = string> {
  /** Null for the store's own keys. */
  readonly collection: string | null
  readonly key: K
  readonly type: 'added' | 'changed' | 'deleted'
}

/** @internal One version of a collection. It has no tree if it does not exist. */
export interface Side<Of extends Contents = Contents> {
  readonly contents: Of
  readonly tree: Tree | undefined
}

type FrozenSide = Side<Contents<FrozenView>>
type Difference = [key: Buffer, type: KeyChange['type']]

/** @internal In the order of collections and keys. `skipped` are collections to leave out. */
export function changedKeys<K>(
  before: Contents<FrozenView>,
  after: Contents<FrozenView>,
  decode: (key: Buffer) => K,
  skipped: ReadonlySet<string>,
  clock: Clock,
): KeyChange<K>[] {
  const [old, now] = [before, after].map((contents) => listTrees(contents, [VERSIONED]))
  const names = [...new Set([...old.keys(), ...now.keys()])].filter((name) => !skipped.has(name)).sort()
  const changes: KeyChange<K>[] = []
  for (const collection of [null, ...names]) {
    const was = { contents: before, tree: collection === null ? OWN_KEYS : old.get(collection) }
    const is = { contents: after, tree: collection === null ? OWN_KEYS : now.get(collection) }
    for (const [key, type] of compareFrozen(was, is, ALL_KEYS, clock))
      changes.push({ collection, key: decode(key), type })
  }
  return changes
}

/**
 * @internal The keys within some bounds that differ, in order. Each is good until the next. `clock` must stand still.
 */
export function* compareFrozen(was: FrozenSide, is: FrozenSide, bounds: Bounds, clock: Clock): Generator<Difference> {
  for (const suspect of findSuspects([was, is], bounds)) yield* compareAll(was, is, suspect, clock)
}

/** @internal The same, by reading every entry within the bounds. */
export function* compareAll(was: Side, is: Side, bounds: Bounds, clock: Clock): Generator<Difference> {
  const [before, after] = [was, is].map((side) => new SideCursor(side, bounds, clock))
  try {
    while (before.key !== undefined || after.key !== undefined) {
      const order = before.key === undefined ? 1 : after.key === undefined ? -1 : Buffer.compare(before.key, after.key)
      if (order > 0) yield [after.key as Buffer, 'added']
      else if (order < 0) yield [before.key as Buffer, 'deleted']
      else if (!before.isSameAs(after)) yield [after.key as Buffer, 'changed']
      if (order <= 0) before.advance()
      if (order >= 0) after.advance()
    }
  } finally {
    for (const cursor of [before, after]) cursor.erase()
  }
}

/** Visits one side's entries. It copies each, since the other side's reads may move the frames. */
class SideCursor {
  /** Undefined at the end. */
  key: Buffer | undefined
  private readonly side: Side
  private readonly cursor: EntryCursor | undefined
  private expiry: number = 0
  /** A long value is read only if it has to be compared. */
  private value: Encoded | undefined

  constructor(side: Side, bounds: Bounds, clock: Clock) {
    this.side = side
    this.cursor = side.tree && new EntryCursor(side.tree, bounds, false, clock)
    this.advance()
  }

  advance(): void {
    const { cursor } = this
    this.eraseEntry()
    if (cursor?.next(this.side.contents) !== true) return
    this.key = cursor.key(BINARY_KEYS) as Buffer
    this.expiry = cursor.expiry
    if (!cursor.hasExternalValue) this.value = cursor.value(STORED_VALUES)
  }

  isSameAs(other: SideCursor): boolean {
    if (this.expiry !== other.expiry) return false
    const [own, others] = [this, other].map((side) => side.readValue())
    return own.format === others.format && sameBytes(own.bytes, others.bytes)
  }

  private readValue(): Encoded {
    const { contents, tree } = this.side
    const key = this.key as Buffer
    this.value ??= readEntry(contents, tree as Tree, { bytes: key, length: key.length }, STORED_VALUES, NO_TIME)
    return this.value as Encoded
  }

  private eraseEntry(): void {
    this.key?.fill(0)
    this.value?.bytes.fill(0)
    this.key = undefined
    this.value = undefined
  }

  erase(): void {
    this.eraseEntry()
    this.cursor?.erase()
  }
}

/**
 * Ascending parts of the bounds, outside which nothing differs: the keys of the operations, and of the leaves that
 * differ. A long value needs no look of its own, since changing it changes its leaf too.
 */
function findSuspects(sides: readonly FrozenSide[], bounds: Bounds): Bounds[] {
  const { tree } = sides[0]
  if (tree === undefined || tree.nodes !== sides[1].tree?.nodes) return [bounds]
  const [before, after] = sides.map(({ contents }) => contents.view.topOf(tree.nodes))
  const isCleared = sides.some(({ contents }) => contents.hidesPagesOf(tree.nodes))
  if (isCleared || (before[FLAGS_AT] & HIDES_BASE) !== (after[FLAGS_AT] & HIDES_BASE)) return [bounds]

  const suspects: Suspect[] = []
  for (const { contents } of sides) {
    const cursor = new OperationCursor(contents, tree.nodes, bounds, false)
    for (; cursor.at !== NONE; cursor.advance()) {
      const key = copyOut(cursor.bytes, keyStart(cursor.at), valueStart(cursor.bytes, cursor.at))
      suspects.push({ least: key, greatest: key })
    }
  }
  const leaf = Buffer.alloc(PAGE_BYTES)
  try {
    for (const { index } of differences(sides[0].contents.view.reader, before, after)) {
      for (const { view } of sides.map(({ contents }) => contents)) {
        if (!view.readInto(tree.nodes, index, leaf, 0) || leaf[0] !== LEAF) continue
        const [least, greatest] = [0, countOf(leaf, 0) - 1].map((at) => readKey(view, tree, leaf, cellAt(leaf, 0, at)))
        suspects.push({ least, greatest })
      }
    }
    return coalesce(suspects).flatMap(({ least, greatest }) => {
      const part = narrowed(bounds, Uint8Array.from(least), keyAfter(greatest))
      return Buffer.compare(part.lower, part.upper as Uint8Array) < 0 ? [part] : []
    })
  } finally {
    leaf.fill(0)
    for (const { least, greatest } of suspects) for (const key of [least, greatest]) key.fill(0)
  }
}

/** The keys from one to another, both included. */
interface Suspect {
  readonly least: Buffer
  readonly greatest: Buffer
}

function coalesce(suspects: readonly Suspect[]): Suspect[] {
  const joined: Suspect[] = []
  for (const next of suspects.toSorted((one, other) => one.least.compare(other.least))) {
    const last = joined.at(-1)
    if (last === undefined || last.greatest.compare(next.least) < 0) joined.push(next)
    else if (last.greatest.compare(next.greatest) < 0) joined[joined.length - 1] = { ...last, greatest: next.greatest }
  }
  return joined
}
