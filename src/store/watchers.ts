// Calls a program's listeners with the keys that each commit has changed. The keys are worked out at the commit, and
// the listeners run afterwards, from a microtask. So nothing that they do can reach into a transaction.
import { quote } from '../base/arguments.js'
import type { Connection } from '../handle/connection.js'
import type { Bounds } from '../transactions/buffer/cursor.js'
import {
  CLEAR,
  compareKey,
  keyLengthOf,
  keyStart,
  kindOf,
  mapOf,
  operationEnd,
  valueStart,
} from '../transactions/buffer/operation.js'
import type { Clock } from '../transactions/clock.js'
import type { Change, LoggedChange } from '../transactions/feed.js'
import type { Tree } from './btree/tree.js'
import { findTree, OWN_KEYS } from './collections.js'
import { compareAll, compareFrozen } from './diff.js'
import type { KeyCodec } from './encoding/codecs.js'

export interface Watcher<K = unknown> {
  /** Null for the store's own keys. */
  readonly collection: string | null
  readonly bounds: Bounds
  readonly keys: KeyCodec<K>
  listener(keys: K[]): unknown
}

type Call = readonly [watcher: Watcher, keys: unknown[]]

function warn(what: string, error: unknown): void {
  const cause = error instanceof Error ? `: ${quote(error.message)}` : ''
  process.emitWarning(`${what}${cause}`, 'PagesealWarning')
}

/** The watchers of one handle. */
export class Watchers {
  private readonly connection: Connection
  private readonly watchers: Set<Watcher> = new Set()
  private calls: Call[] = []

  constructor(connection: Connection) {
    this.connection = connection
  }

  /** Returns a function that stops it. */
  add(watcher: Watcher): () => void {
    const { connection, watchers } = this
    const { transactions } = connection
    transactions.refuseInTransaction('watch')
    connection.beginRead()
    // A snapshot never changes.
    if (connection.snapshot !== undefined) return () => {}
    // In a shared file, this first tells the other watchers of what came before this one.
    transactions.observe((change) => this.inspect(change))
    watchers.add(watcher)
    return () => {
      if (watchers.delete(watcher) && watchers.size === 0) transactions.observe(undefined)
    }
  }

  private inspect(change: Change): () => void {
    const nowMs = this.connection.transactions.clock.now()
    const calls: Call[] = []
    for (const watcher of this.watchers) {
      try {
        const keys = findKeys(change, watcher, { now: () => nowMs })
        if (keys.length > 0) calls.push([watcher, keys])
      } catch (error) {
        calls.push([{ ...watcher, listener: () => warn('A watcher has missed a commit', error) }, []])
      }
    }
    return () => {
      if (this.calls.length === 0 && calls.length > 0) queueMicrotask(() => this.deliver())
      for (const call of calls) this.calls.push(call)
    }
  }

  /** Makes the calls that are due. */
  deliver(): void {
    const { calls } = this
    const report = (error: unknown): void => warn('A listener of watch has thrown', error)
    this.calls = []
    for (const [watcher, keys] of calls) {
      if (keys.length > 0 && !this.watchers.has(watcher)) continue
      try {
        const { listener } = watcher
        const result = listener(keys)
        if (result instanceof Promise) result.catch(report)
      } catch (error) {
        report(error)
      }
    }
  }
}

/** In their order. */
function findKeys<K>(change: Change, { collection, bounds, keys }: Watcher<K>, clock: Clock): K[] {
  const [was, is] = [change.before, change.after].map((contents) =>
    collection === null ? OWN_KEYS : findTree(contents, collection),
  )
  const decode = ([key]: readonly [Buffer, unknown]): K => keys.decode(key, 0, key.length)
  if (!('buffer' in change)) {
    const sides = [
      { contents: change.before, tree: was },
      { contents: change.after, tree: is },
    ] as const
    return Array.from(compareFrozen(...sides, bounds, clock), decode)
  }
  const offsets = is !== undefined && is.nodes === was?.nodes ? findOperations(change, is, bounds) : undefined
  if (offsets !== undefined) {
    const { bytes } = change.buffer
    return offsets.map((at) => keys.decode(bytes, keyStart(at), valueStart(bytes, at)))
  }
  const sides = [
    { contents: change.before, tree: was },
    { contents: change.after, tree: is },
  ] as const
  return Array.from(compareAll(...sides, bounds, clock), decode)
}

/** One operation for each key within the bounds, in their order. Undefined if the tree was cleared. */
function findOperations({ buffer, from }: LoggedChange, tree: Tree, { lower, upper }: Bounds): number[] | undefined {
  const offsets: number[] = []
  let isCleared = false
  buffer.eachKept(from, buffer.length, (bytes, start, length) => {
    for (let at = start; at < start + length; at = operationEnd(bytes, at)) {
      if (mapOf(bytes, at) !== tree.nodes) continue
      isCleared ||= kindOf(bytes, at) === CLEAR
      if (compareKey(bytes, at, lower, 0, lower.length) < 0) continue
      if (upper === undefined || compareKey(bytes, at, upper, 0, upper.length) < 0) offsets.push(at)
    }
  })
  if (isCleared) return undefined
  const { bytes } = buffer
  const compare = (one: number, other: number): number =>
    compareKey(bytes, one, bytes, keyStart(other), keyLengthOf(bytes, other))
  return offsets.sort(compare).filter((at, index) => index === 0 || compare(offsets[index - 1], at) !== 0)
}
