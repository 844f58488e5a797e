// Runs random programs on a store and on sorted maps side by side.
import assert from 'node:assert/strict'
import { setImmediate } from 'node:timers/promises'
import fc from 'fast-check'
import { vi } from 'vitest'
import { environmentOf } from '../../src/scm/environment.js'
import { readTuple } from '../../src/store/encoding/tuple.js'
import { audit } from './audit.js'
import { BYTE_KEYS, rangeOf, SHAPES, TUPLE_KEYS } from './model-keys.js'
import { changesBetween, differ, isLive, Watch } from './model-watch.js'
import { newMedium, openInside, PAGE, pattern } from './store.js'
import { NAMES, programs, tour } from './store-steps.js'

// `Date.now()` is the model's clock. It follows the file's simulated one, and is also that of an overlay in memory.
const isNowLive = (value) => isLive(value, Date.now())
const catchUp = (medium) => medium.runTimers(Date.now() - environmentOf(medium).now())

const copyOf = (data) => new Map([...data].map(([name, entries]) => [name, new Map(entries)]))
const without = (data, isLeftOut) => new Map([...copyOf(data)].filter(([name]) => !isLeftOut(name)))
const kindOf = (name) => (name === 'tuples' ? TUPLE_KEYS : BYTE_KEYS)
const collectionOf = (handle, name) =>
  name === null ? handle : handle.collection(name, { keyEncoding: kindOf(name).keyEncoding })
const keysOf = ({ shape, from, count, stride }) =>
  Array.from({ length: count }, (_, index) => SHAPES[shape]((from + index * stride) % 301))

function startScan(handle, data, name, bounds) {
  const { options, select, limit } = rangeOf(kindOf(name), bounds)
  return {
    iterator: collectionOf(handle, name).range(options),
    kind: kindOf(name),
    left: select(data.get(name)),
    limit,
  }
}

/** Returns whether there may be more. An entry may expire while the scan is on its way. */
function advance(scan, count) {
  const { iterator, kind, left } = scan
  for (; count > 0; count--, scan.limit--) {
    while (left.length > 0 && !isNowLive(left[0][1])) left.shift()
    const { done, value } = iterator.next()
    assert.equal(done, left.length === 0 || scan.limit === 0)
    if (done) return false
    const [key, expected] = left.shift()
    assert.equal(kind.fromStore(value[0]), key)
    assert(value[1].equals(pattern(...expected)), 'a scan gave a wrong value')
  }
  return true
}

function compare(handle, data) {
  for (const name of NAMES) {
    advance(startScan(handle, data, name, {}), Infinity)
    assert.equal(collectionOf(handle, name).count(), [...(data.get(name)?.values() ?? [])].filter(isNowLive).length)
  }
  assert.deepEqual(handle.collections(), [...data.keys()].filter((name) => name !== null).sort())
}

let seeds = 0

/** A store or an overlay, and what it should hold. */
class Subject {
  scans = []
  jobs = []

  watches = []
  /** The names and keys that the commit under way has written, though their values may end as they began. */
  touched = []

  /** `reached` gets the situations that the program meets. */
  constructor(handle, data, rules, reached) {
    Object.assign(this, { handle, data, rules, reached })
  }

  refuses(name, adds, call) {
    const { access = 'writable' } = this.rules.get(name) ?? {}
    if (access === 'writable' || (access === 'append-only' && adds)) return false
    assert.throws(call, { code: 'PROTECTED' })
    return true
  }

  /** The model's key and the store's for a drawn one, and what it holds. */
  find(name, drawnKey) {
    const key = kindOf(name).pick(drawnKey)
    const value = this.data.get(name)?.get(key)
    return { key, storeKey: kindOf(name).toStore(key), live: isNowLive(value) ? value : undefined }
  }

  put({ name, key: drawnKey, length, ttlMs }) {
    const { key, storeKey, live } = this.find(name, drawnKey)
    const value = [length, seeds++, Date.now() + (ttlMs ?? Infinity)]
    const call = () => collectionOf(this.handle, name).put(storeKey, pattern(...value), { ttlMs })
    if (this.refuses(name, live === undefined && ttlMs === undefined, call)) return
    call()
    this.data.set(name, (this.data.get(name) ?? new Map()).set(key, value))
    this.touched.push([name, key])
  }

  delete({ name, key: drawnKey }) {
    const { key, storeKey, live } = this.find(name, drawnKey)
    const call = () => collectionOf(this.handle, name).delete(storeKey)
    if (this.refuses(name, false, call)) return
    assert.equal(call(), live !== undefined)
    this.data.get(name)?.delete(key)
  }

  putMany(step) {
    this.handle.transaction(() => keysOf(step).forEach((key) => this.put({ ...step, key })))
  }

  deleteMany(step) {
    this.handle.transaction(() => keysOf(step).forEach((key) => this.delete({ ...step, key })))
  }

  clear({ name }) {
    const call = () => collectionOf(this.handle, name).clear()
    if (this.refuses(name, false, call)) return
    call()
    this.data.delete(name)
  }

  /** Returns how many entries it has removed, if the collection is still there. */
  clearRange({ name, bounds }) {
    const { options, select, limit } = rangeOf(kindOf(name), bounds)
    const call = () => collectionOf(this.handle, name).clear(options)
    if (this.refuses(name, false, call)) return 0
    call()
    const entries = this.data.get(name) ?? new Map()
    let count = 0
    for (const [key, value] of select(entries)) {
      if (!isNowLive(value)) this.touched.push([name, key])
      else if (count < limit) count += entries.delete(key)
    }
    // A range that leaves nothing may count as all of the collection, which then goes too.
    const isGone = !this.handle.collections().includes(name) && ![...entries.values()].some(isNowLive)
    if (isGone && name !== null) this.data.delete(name)
    return isGone ? 0 : count
  }

  /** Clears far more keys than other steps put. */
  fillAndClear({ from, reverse, limit, ...step }) {
    const keyOf = SHAPES[step.shape]
    const numbers = Array.from({ length: 400 }, (_, number) => number)
    this.handle.transaction(() => numbers.forEach((number) => this.put({ ...step, key: keyOf(number) })))
    this.endCommit()
    this.clearRange({ name: step.name, bounds: { gt: keyOf(from), lt: keyOf(396), reverse, limit } })
  }

  count({ name, bounds }) {
    const { options, select, limit } = rangeOf(kindOf(name), bounds)
    const live = select(this.data.get(name)).filter(([, value]) => isNowLive(value))
    assert.equal(collectionOf(this.handle, name).count(options), Math.min(live.length, limit))
  }

  get({ name, key }) {
    const { storeKey, live } = this.find(name, key)
    assert.deepEqual(collectionOf(this.handle, name).get(storeKey), live && pattern(...live))
    assert.equal(collectionOf(this.handle, name).has(storeKey), live !== undefined)
  }

  watch({ name, bounds }) {
    this.endCommit()
    this.committed = copyOf(this.data)
    this.watches.push({ name, watch: new Watch(collectionOf(this.handle, name), kindOf(name), bounds) })
  }

  watchAll() {
    for (const name of NAMES) this.watch({ name, bounds: {} })
  }

  async unwatch() {
    await this.checkWatches()
    this.watches.shift()?.watch.stop()
  }

  /** Call it after each commit, or at least before the next. */
  endCommit(cause) {
    const touched = this.touched.splice(0)
    if (this.watches.length === 0) return
    for (const { name, watch } of this.watches) {
      const keys = touched.filter(([collection]) => collection === name).map(([, key]) => key)
      const { length } = watch.commits
      watch.noteCommit(changesBetween(this.committed.get(name), this.data.get(name), keys), Date.now())
      if (cause !== undefined && watch.commits.length > length) this.reached.add(`watched: ${cause}`)
    }
    this.committed = copyOf(this.data)
  }

  async checkWatches() {
    // The calls come from a microtask.
    await Promise.resolve()
    for (const { watch } of this.watches) watch.check(Date.now())
  }

  scan({ name, bounds }) {
    advance(startScan(this.handle, this.data, name, bounds), Infinity)
  }

  iterate({ name, bounds }) {
    this.scans.push(startScan(this.handle, this.data, name, bounds))
  }

  step({ count }) {
    this.scans = this.scans.filter((scan) => advance(scan, count))
  }

  transaction({ steps, throws }) {
    const before = { data: copyOf(this.data), touched: [...this.touched] }
    const undo = new Error('undo')
    try {
      this.handle.transaction(() => {
        for (const step of steps) this[step.type](step)
        if (throws) throw undo
      })
    } catch (error) {
      if (error !== undo) throw error
      Object.assign(this, before)
    }
  }

  /** The job runs while the following steps do. */
  start(job) {
    job.catch(() => {})
    this.jobs.push(job)
  }

  transactionAsync({ steps, throws }) {
    const before = { data: copyOf(this.data), touched: [...this.touched] }
    const undo = new Error('undo')
    const done = this.handle.transactionAsync(() => {
      for (const step of steps) this[step.type](step)
      if (throws) throw undo
    })
    if (throws) Object.assign(this, before)
    this.start(throws ? assert.rejects(done, undo) : done)
  }

  compact({ repack }) {
    this.start(this.handle.compact({ repack }))
  }

  turn() {
    return setImmediate()
  }

  async settle() {
    await Promise.all(this.jobs.splice(0))
    await this.checkWatches()
    this.step({ count: Infinity })
    compare(this.handle, this.data)
  }
}

class File extends Subject {
  snapshots = new Map()
  /** Open snapshots and overlays. */
  views = []
  /** What each commit has left, for a backup that starts whenever its turn comes. */
  past = []
  deepest = 0

  constructor(options, isWatched, reached) {
    super(undefined, new Map(), new Map(), reached)
    Object.assign(this, { medium: newMedium(), options, isWatched })
    vi.setSystemTime(environmentOf(this.medium).now())
  }

  async open() {
    Object.assign(this, await openInside(this.medium, this.options))
    this.watches = []
    if (this.isWatched) this.watchAll()
  }

  isUnversioned = (name) => this.rules.get(name)?.versioned === false

  /** Returns the expiries in the file's pages. */
  async audit() {
    await Promise.all(this.jobs.splice(0))
    await this.handle.flush()
    const pinned = this.scans.length + this.views.length > 0
    const { depth, heldBytes, expiries, linksWithStem, linksWithoutSummary } = audit(this.manager, { pinned })
    assert.equal(linksWithoutSummary, 0)
    if (linksWithStem > 0) this.reached.add('leaves with one stem')
    this.deepest = Math.max(this.deepest, depth)
    const listed = this.handle.snapshots.list().map(({ name, heldBytes }) => [name, heldBytes])
    assert.deepEqual(
      listed,
      [...this.snapshots.keys()].map((name, index) => [name, heldBytes[index]]),
    )
    return expiries
  }

  async quiesce() {
    await this.settle()
    for (const view of this.views.splice(0)) {
      await view.settle()
      await view.handle.close()
    }
  }

  async reopen({ durability }) {
    await this.quiesce()
    await this.audit()
    await this.handle.close()
    this.options = { ...this.options, durability }
    await this.open()
    compare(this.handle, this.data)
  }

  /** Nothing is merged or synced first, and the next process may have another amount of memory. */
  async kill({ frames, looksFirst }) {
    await this.quiesce()
    const { commit } = this.handle
    this.medium = this.medium.restart()
    await this.handle.close().catch(() => {})
    this.options = { ...this.options, maxPlaintextBytes: frames * PAGE }
    if (looksFirst) {
      const { handle } = await openInside(this.medium, { ...this.options, readOnly: true })
      compare(handle, this.data)
      assert.deepEqual(await handle.verify(), { ok: true, damaged: [] })
      await handle.close()
    }
    await this.open()
    assert.equal(this.handle.commit, commit)
    compare(this.handle, this.data)
  }

  compact(step) {
    super.compact(step)
    if (step.repack) this.repacking = this.jobs.at(-1)
  }

  clearRange(step) {
    const count = super.clearRange(step)
    if (count > 0) this.reached.add(`range cleared ${this.manager.operationCount > 0 ? 'by deletes' : 'in the pages'}`)
  }

  timers({ ms }) {
    vi.setSystemTime(Date.now() + ms)
    for (const medium of [this.medium, ...this.views.flatMap((view) => view.medium ?? [])]) catchUp(medium)
  }

  /** Lets entries expire before a handle has put anything, and requires one of the three ways to remove their cells. */
  async purge({ by, ...step }) {
    this.putMany({ ...step, ttlMs: 1000 })
    this.note()
    await this.reopen(this.options)
    this.timers({ ms: 1000 })
    const dueMs = Date.now()
    const hasExpired = async () => (await this.audit()).some((expiry) => expiry <= dueMs)
    const name = NAMES.find((name) => (this.rules.get(name)?.access ?? 'writable') === 'writable')
    if (name === undefined || !(await hasExpired())) return
    const put = (length) => {
      this.put({ name, key: 'a0', length })
      this.note()
    }
    if (by === 'compact') await this.handle.compact({ repack: true })
    if (by === 'puts') for (let round = 0; round < 30 && (await hasExpired()); round++) put(100 * PAGE)
    if (by === 'timer') {
      put(1)
      this.timers({ ms: 100_000 })
    }
    assert(!(await hasExpired()), `expired entries outlast purging by ${by}`)
    this.reached.add(`purged by ${by}`)
  }

  snapshot({ snapshot }) {
    if (this.snapshots.has(snapshot)) this.forget({ snapshot })
    this.handle.snapshots.create(snapshot)
    this.snapshots.set(snapshot, without(this.data, this.isUnversioned))
  }

  missing(snapshot, call) {
    if (!this.snapshots.has(snapshot)) assert.throws(() => this.handle.snapshots[call](snapshot), { code: 'NOT_FOUND' })
    return !this.snapshots.has(snapshot)
  }

  forget({ snapshot }) {
    if (this.missing(snapshot, 'delete')) return
    this.handle.snapshots.delete(snapshot)
    this.snapshots.delete(snapshot)
  }

  revert({ snapshot }) {
    if (this.missing(snapshot, 'revert')) return
    this.handle.snapshots.revert(snapshot)
    this.data = without(this.snapshots.get(snapshot), this.isUnversioned)
  }

  view({ snapshot }) {
    if (this.missing(snapshot, 'open')) return
    const view = new Subject(
      this.handle.snapshots.open(snapshot),
      this.snapshots.get(snapshot),
      this.rules,
      this.reached,
    )
    view.iterate({ name: null, bounds: {} })
    view.step({ count: 3 })
    this.views.push(view)
  }

  diff({ snapshot, to }) {
    if (this.missing(snapshot, 'diff') || (to !== undefined && this.missing(to, 'diff'))) return
    const sides = [this.snapshots.get(snapshot), this.snapshots.get(to) ?? this.data]
    const expected = NAMES.filter((name) => !this.isUnversioned(name)).flatMap((collection) => {
      const [was, is] = sides.map((data) => data.get(collection) ?? new Map())
      return [...new Set([...was.keys(), ...is.keys()])].sort().flatMap((key) => {
        const [old, value] = [was.get(key), is.get(key)]
        const type = !isNowLive(old) ? 'added' : !isNowLive(value) ? 'deleted' : 'changed'
        const hasOtherExpiry = isNowLive(old) && isNowLive(value) && old[2] !== value[2]
        return hasOtherExpiry || differ(old, value, Date.now()) ? [{ collection, key, type }] : []
      })
    })
    // The store's own keys are binary, so it gives a tuple as its bytes.
    const found = this.handle.snapshots.diff(snapshot, to).map(({ collection, key, type }) => {
      const storeKey = collection === 'tuples' ? readTuple(key, 0, key.length) : key
      return { collection, key: kindOf(collection).fromStore(storeKey), type }
    })
    assert.deepEqual(found, expected)
  }

  setRules({ name, access, versioned }) {
    const rules = { access, versioned: versioned || name === null }
    const call = () => collectionOf(this.handle, name).setRules(rules)
    const protects = access !== 'writable' && (this.rules.get(name)?.access ?? 'writable') === 'writable'
    const willExpire = (value) => isNowLive(value) && value[2] !== Infinity
    if (protects && [...(this.data.get(name)?.values() ?? [])].some(willExpire)) {
      this.reached.add('rule refused over expiries')
      return assert.throws(call, { code: 'PROTECTED' })
    }
    call()
    this.rules = new Map(this.rules).set(name, rules)
  }

  backup() {
    const medium = newMedium(2)
    const check = async () => {
      const { handle, manager } = await openInside(medium)
      const { data, snapshots } = this.past.findLast(({ commit }) => commit <= handle.commit)
      catchUp(medium)
      compare(handle, data)
      audit(manager)
      assert.deepEqual(
        handle.snapshots.list().map(({ name }) => name),
        [...snapshots.keys()],
      )
      for (const [name, data] of snapshots) compare(handle.snapshots.open(name), data)
      await handle.close()
    }
    this.start(this.handle.backup(medium).then(check))
  }

  rotate() {
    this.start(this.handle.keys.rotate())
  }

  async overlay({ snapshot, inFile, steps, ending }) {
    // A repack would change the base under the overlay, which could then not be merged or opened again.
    await this.repacking
    const shown = this.snapshots.get(snapshot)
    const base = shown === undefined ? this.handle : this.handle.snapshots.open(snapshot)
    const options = inFile ? { path: newMedium(3) } : {}
    if (inFile) catchUp(options.path)
    const layer = new Subject(await base.overlay(options), copyOf(shown ?? this.data), this.rules, this.reached)
    layer.medium = options.path
    if (this.isWatched) layer.watchAll()
    const play = async () => {
      for (const step of steps) {
        const pending = layer[step.type](step)
        layer.endCommit()
        await pending
      }
    }
    await play()
    compare(this.handle, this.data)
    if (ending === 'reset') {
      layer.handle.reset()
      layer.data = copyOf(shown ?? this.data)
      layer.endCommit('reset')
    } else if (ending === 'merge' && shown === undefined) {
      layer.handle.merge()
      this.data = copyOf(layer.data)
      this.note('merge')
      compare(layer.handle, layer.data)
      await play()
    } else if (ending === 'backup') {
      const medium = newMedium(4)
      await layer.handle.backup(medium)
      const { handle, manager } = await openInside(medium)
      catchUp(medium)
      compare(handle, layer.data)
      audit(manager)
      await handle.close()
    } else if (ending === 'reopen' && inFile) {
      await layer.settle()
      await layer.handle.close()
      layer.handle = await base.overlay(options)
      layer.watches = []
    }
    if (shown !== undefined) await base.close()
    this.views.push(layer)
  }

  note(cause) {
    this.endCommit(cause)
    this.past.push({ commit: this.handle.commit, data: copyOf(this.data), snapshots: new Map(this.snapshots) })
  }
}

/** Returns the depth of the deepest tree that an audit saw, and the situations that the programs met. */
export async function checkStoreModel({ history, durability, seed, numRuns, maxSteps = 60 }) {
  let deepest = 0
  const reached = new Set()
  const settings = fc.record({ frames: fc.constantFrom(1, 1, 48, 4096), isWatched: fc.boolean() })
  const property = fc.asyncProperty(settings, programs(history, maxSteps), async ({ frames, isWatched }, steps) => {
    const file = new File({ durability, maxPlaintextBytes: frames * PAGE }, isWatched, reached)
    await file.open()
    try {
      for (const step of steps) {
        file.note()
        const pending = file[step.type](step)
        file.note(step.type)
        if (pending !== undefined) await pending
      }
      await file.reopen({ durability })
      for (const [name, data] of file.snapshots) compare(file.handle.snapshots.open(name), data)
      assert.deepEqual(await file.handle.verify(), { ok: true, damaged: [] })
      deepest = Math.max(deepest, file.deepest)
    } finally {
      await file.handle.close()
    }
  })
  const examples = [[{ frames: 48, isWatched: true }, tour(history)]]
  vi.useFakeTimers({ toFake: ['Date'] })
  try {
    await fc.assert(property, { seed, numRuns, endOnFailure: true, examples })
  } finally {
    vi.useRealTimers()
  }
  return { depth: deepest, reached: [...reached] }
}
