// Holds the calls of a listener against the commits that a model has made.
import assert from 'node:assert/strict'
import { rangeOf } from './model-keys.js'
import { pattern } from './store.js'

/** A model's value is `[length, seed, expiry]`, and `pattern` makes its bytes. */
export const isLive = (value, nowMs) => value !== undefined && value[2] > nowMs

/** Whether a reader could tell two values apart. Either may be absent. */
export function differ(was, is, nowMs) {
  if (was === is || !isLive(was, nowMs) || !isLive(is, nowMs)) return isLive(was, nowMs) !== isLive(is, nowMs)
  return was[0] !== is[0] || !pattern(...was).equals(pattern(...is))
}

/** For each key that a commit has changed or `touched`, its value before and after. */
export function changesBetween(before = new Map(), after = new Map(), touched = []) {
  const changes = new Map(touched.map((key) => [key, [before.get(key), after.get(key)]]))
  for (const [key, was] of before) if (after.get(key) !== was) changes.set(key, [was, after.get(key)])
  for (const [key, is] of after) if (!before.has(key)) changes.set(key, [undefined, is])
  return changes
}

/**
 * A call must have each key whose value its commit has changed, and may have others that the commit has written. With
 * `joins`, one call may stand for several commits in a row.
 */
export class Watch {
  calls = []
  commits = []

  constructor(collection, kind, range, joins = false) {
    const bounds = Object.fromEntries(Object.entries(range).filter(([name]) => !['reverse', 'limit'].includes(name)))
    const { options, includes } = rangeOf(kind, bounds)
    Object.assign(this, { includes, joins })
    this.stop = collection.watch(options, (keys) => this.calls.push(keys.map(kind.fromStore)))
  }

  noteCommit(changes, nowMs) {
    const within = [...changes].filter(([key]) => this.includes(key))
    if (within.length > 0) this.commits.push({ changes: within, nowMs })
  }

  /** If a call with these keys starts at commit `start`, the commits at which the next call may start. */
  endsOf(start, keys, nowMs) {
    const [unexplained, unreported, first] = [new Set(keys), new Set(), new Map()]
    const ends = []
    for (let at = start; at < this.commits.length && (this.joins || at === start); at++) {
      const commit = this.commits[at]
      for (const [key, [was, is]] of commit.changes) {
        if (!first.has(key)) first.set(key, was)
        unexplained.delete(key)
        // A shared handle may learn of a commit only after its entries have expired.
        if (!keys.has(key) && differ(first.get(key), is, this.joins ? nowMs : commit.nowMs)) unreported.add(key)
        else unreported.delete(key)
      }
      if (unexplained.size + unreported.size === 0) ends.push(at + 1)
    }
    return ends
  }

  /** Every call that is due must have been made. Returns how many there were. */
  check(nowMs) {
    const calls = this.calls.splice(0)
    const short = (keys) => keys.slice(0, 20).map((key) => `${key?.slice(-8)} (${key?.length})`)
    const complain = (what, starts) => {
      const next = this.commits[Math.max(...starts)]?.changes.map(([key]) => key) ?? []
      assert.fail(`${what}; the next commit wrote ${next.length} keys: ${short(next.sort())}`)
    }
    const passSilent = (starts) => {
      for (const start of starts) for (const end of this.endsOf(start, new Set(), nowMs)) starts.add(end)
      return starts
    }
    let starts = passSilent(new Set([0]))
    for (const keys of calls) {
      const isSorted = keys.every((key, at) => at === 0 || keys[at - 1] < key)
      assert(keys.length > 0 && isSorted, 'the keys of a call are not sorted, or there are none')
      const ends = [...starts].flatMap((start) => this.endsOf(start, new Set(keys), nowMs))
      if (ends.length === 0) complain(`A listener got ${keys.length} keys: ${short(keys)}`, starts)
      starts = passSilent(new Set(ends))
    }
    if (!starts.has(this.commits.length)) complain('A listener missed a commit', starts)
    this.commits = []
    return calls.length
  }
}
