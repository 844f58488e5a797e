// Runs random programs on a store and on sorted maps side by side.
import assert from 'node:assert/strict'
import { setImmediate } from 'node:timers/promises'
import fc from 'fast-check'
import { audit } from './audit.js'
import { DURABILITIES, newMedium, openInside, PAGE, pattern } from './store.js'

// Keys are Latin-1 strings here, which sort as their bytes do. A value is its length and its seed.
const bytesOf = (key) => Buffer.from(key, 'latin1')
const longKey = (number) => 'a'.repeat(1019) + String(number).padStart(5, '0')
const shortKey = (number) => `a${String(number).padStart(5, '0')}`
const NAMES = [null, 'first', 'second']

const name = fc.constantFrom(null, ...NAMES)
const key = fc.oneof(
  fc.string({ unit: fc.constantFrom('\0', 'a', '0', '\xff'), maxLength: 3 }),
  fc.nat(300).map(longKey),
  fc.nat(300).map(shortKey),
)
const length = fc.oneof(fc.nat(40), fc.nat(2100), fc.integer({ min: 1000, max: 1030 }), fc.nat(3 * PAGE))
const some = (weight, type, fields = {}) => ({ weight, arbitrary: fc.record({ type: fc.constant(type), ...fields }) })
const bounds = fc.oneof(
  fc.record({ reverse: fc.boolean() }),
  fc.record({ prefix: key, reverse: fc.boolean() }),
  fc.record({ gte: key, lte: key, reverse: fc.boolean() }, { requiredKeys: [] }),
  fc.record({ gt: key, lt: key, reverse: fc.boolean() }, { requiredKeys: [] }),
  fc.record({ gt: key, gte: key, lt: key, lte: key, prefix: key, limit: fc.nat(50) }, { requiredKeys: [] }),
)
const run = { name, long: fc.boolean(), from: fc.nat(300), count: fc.nat(120), stride: fc.constantFrom(1, 1, 7, 300) }
const SIMPLE = [
  some(5, 'put', { name, key, length: fc.oneof({ weight: 20, arbitrary: length }, fc.constant(140 * PAGE)) }),
  some(4, 'putMany', { ...run, length }),
  some(3, 'delete', { name, key }),
  some(4, 'deleteMany', run),
  some(1, 'clear', { name }),
  some(2, 'get', { name, key }),
  some(2, 'scan', { name, bounds }),
  some(3, 'iterate', { name, bounds }),
  some(3, 'step', { count: fc.nat(20) }),
]
const listOf = (choices, maxLength) => fc.array(fc.oneof(...choices), { maxLength, size: 'max' })
const nested = (depth) =>
  depth === 0
    ? SIMPLE
    : [...SIMPLE, some(5, 'transaction', { steps: listOf(nested(depth - 1), 6), throws: fc.boolean() })]
const UPKEEP = [
  some(1, 'reopen', { durability: fc.constantFrom(...DURABILITIES) }),
  some(1, 'timers'),
  some(3, 'turn'),
  some(2, 'compact', { repack: fc.constantFrom(undefined, true, false) }),
  some(2, 'kill', { frames: fc.constantFrom(1, 48, 4096), looksFirst: fc.boolean() }),
  some(3, 'transactionAsync', { steps: listOf(nested(1), 6), throws: fc.boolean() }),
  some(1, 'audit'),
]
const snapshot = fc.constantFrom('a', 'b', 'c')
const HISTORY = [
  some(5, 'snapshot', { snapshot }),
  some(1, 'forget', { snapshot }),
  some(2, 'revert', { snapshot }),
  some(2, 'view', { snapshot }),
  some(2, 'diff', { snapshot, to: fc.option(snapshot, { nil: undefined, freq: 2 }) }),
  some(2, 'setRules', {
    name,
    versioned: fc.boolean(),
    access: fc.constantFrom('writable', 'writable', 'append-only', 'read-only'),
  }),
  some(1, 'backup'),
  some(1, 'rotate'),
  some(3, 'overlay', {
    snapshot: fc.option(snapshot, { nil: undefined, freq: 2 }),
    inFile: fc.boolean(),
    steps: listOf([...nested(1), some(2, 'compact'), some(2, 'turn')], 8),
    ending: fc.constantFrom('keep', 'reset', 'merge', 'merge', 'backup', 'reopen'),
  }),
]

const copyOf = (data) => new Map([...data].map(([name, entries]) => [name, new Map(entries)]))
const without = (data, isLeftOut) => new Map([...copyOf(data)].filter(([name]) => !isLeftOut(name)))
const collectionOf = (handle, name) => (name === null ? handle : handle.collection(name))
const keysOf = ({ long, from, count, stride }) =>
  Array.from({ length: count }, (_, index) => (long ? longKey : shortKey)((from + index * stride) % 301))

function select(entries = new Map(), { gt, gte, lt, lte, prefix = '', reverse, limit }) {
  const outside = (key) => key <= gt || key < gte || key >= lt || key > lte || !key.startsWith(prefix)
  const sorted = [...entries].filter(([key]) => !outside(key)).sort(([a], [b]) => (a < b ? -1 : 1))
  return (reverse ? sorted.reverse() : sorted).slice(0, limit)
}

function startScan(handle, data, name, bounds) {
  const options = Object.entries(bounds).map(([name, bound]) => [
    name,
    typeof bound === 'string' ? bytesOf(bound) : bound,
  ])
  return {
    iterator: collectionOf(handle, name).range(Object.fromEntries(options)),
    left: select(data.get(name), bounds),
  }
}

/** Returns whether there may be more. */
function advance({ iterator, left }, count) {
  for (; count > 0; count--) {
    const { done, value } = iterator.next()
    assert.equal(done, left.length === 0)
    if (done) return false
    const [key, expected] = left.shift()
    assert.equal(value[0].toString('latin1'), key)
    assert(value[1].equals(pattern(...expected)), 'a scan gave a wrong value')
  }
  return true
}

function compare(handle, data) {
  for (const name of NAMES) advance(startScan(handle, data, name, {}), Infinity)
  assert.deepEqual(handle.collections(), [...data.keys()].filter((name) => name !== null).sort())
}

let seeds = 0

/** A store or an overlay, and what it should hold. */
class Subject {
  scans = []
  jobs = []

  constructor(handle, data, rules) {
    Object.assign(this, { handle, data, rules })
  }

  refuses(name, adds, call) {
    const { access = 'writable' } = this.rules.get(name) ?? {}
    if (access === 'writable' || (access === 'append-only' && adds)) return false
    assert.throws(call, { code: 'PROTECTED' })
    return true
  }

  put({ name, key, length }) {
    const value = [length, seeds++]
    const call = () => collectionOf(this.handle, name).put(bytesOf(key), pattern(...value))
    if (this.refuses(name, !this.data.get(name)?.has(key), call)) return
    call()
    this.data.set(name, (this.data.get(name) ?? new Map()).set(key, value))
  }

  delete({ name, key }) {
    const call = () => collectionOf(this.handle, name).delete(bytesOf(key))
    if (!this.refuses(name, false, call)) assert.equal(call(), this.data.get(name)?.delete(key) ?? false)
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

  get({ name, key }) {
    const expected = this.data.get(name)?.get(key)
    assert.deepEqual(collectionOf(this.handle, name).get(bytesOf(key)), expected && pattern(...expected))
    assert.equal(collectionOf(this.handle, name).has(bytesOf(key)), expected !== undefined)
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
    const before = copyOf(this.data)
    const undo = new Error('undo')
    try {
      this.handle.transaction(() => {
        for (const step of steps) this[step.type](step)
        if (throws) throw undo
      })
    } catch (error) {
      if (error !== undo) throw error
      this.data = before
    }
  }

  /** The job runs while the following steps do. */
  start(job) {
    job.catch(() => {})
    this.jobs.push(job)
  }

  transactionAsync({ steps, throws }) {
    const before = copyOf(this.data)
    const undo = new Error('undo')
    const done = this.handle.transactionAsync(() => {
      for (const step of steps) this[step.type](step)
      if (throws) throw undo
    })
    if (throws) this.data = before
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

  constructor(options) {
    super(undefined, new Map(), new Map())
    this.medium = newMedium()
    this.options = options
  }

  async open() {
    Object.assign(this, await openInside(this.medium, this.options))
  }

  isUnversioned = (name) => this.rules.get(name)?.versioned === false

  async audit() {
    await Promise.all(this.jobs.splice(0))
    await this.handle.flush()
    const { depth, heldBytes } = audit(this.manager, { pinned: this.scans.length + this.views.length > 0 })
    this.deepest = Math.max(this.deepest, depth)
    const listed = this.handle.snapshots.list().map(({ name, heldBytes }) => [name, heldBytes])
    assert.deepEqual(
      listed,
      [...this.snapshots.keys()].map((name, index) => [name, heldBytes[index]]),
    )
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

  timers() {
    this.medium.runTimers(2500)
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
    const view = new Subject(this.handle.snapshots.open(snapshot), this.snapshots.get(snapshot), this.rules)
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
        const type = !was.has(key) ? 'added' : !is.has(key) ? 'deleted' : 'changed'
        const same = type === 'changed' && pattern(...was.get(key)).equals(pattern(...is.get(key)))
        return same ? [] : [{ collection, key: bytesOf(key), type }]
      })
    })
    assert.deepEqual(this.handle.snapshots.diff(snapshot, to), expected)
  }

  setRules({ name, access, versioned }) {
    const rules = { access, versioned: versioned || name === null }
    collectionOf(this.handle, name).setRules(rules)
    this.rules = new Map(this.rules).set(name, rules)
  }

  backup() {
    const medium = newMedium(2)
    const check = async () => {
      const { handle, manager } = await openInside(medium)
      const { data, snapshots } = this.past.findLast(({ commit }) => commit <= handle.commit)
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
    const layer = new Subject(await base.overlay(options), copyOf(shown ?? this.data), this.rules)
    const play = async () => {
      for (const step of steps) await layer[step.type](step)
    }
    await play()
    compare(this.handle, this.data)
    if (ending === 'reset') {
      layer.handle.reset()
      layer.data = copyOf(shown ?? this.data)
    } else if (ending === 'merge' && shown === undefined) {
      layer.handle.merge()
      this.data = copyOf(layer.data)
      this.note()
      compare(layer.handle, layer.data)
      await play()
    } else if (ending === 'backup') {
      const medium = newMedium(4)
      await layer.handle.backup(medium)
      const { handle, manager } = await openInside(medium)
      compare(handle, layer.data)
      audit(manager)
      await handle.close()
    } else if (ending === 'reopen' && inFile) {
      await layer.settle()
      await layer.handle.close()
      layer.handle = await base.overlay(options)
    }
    if (shown !== undefined) await base.close()
    this.views.push(layer)
  }

  note() {
    this.past.push({ commit: this.handle.commit, data: copyOf(this.data), snapshots: new Map(this.snapshots) })
  }
}

/** Returns the depth of the deepest tree that an audit saw. */
export async function checkStoreModel({ history, durability, seed, numRuns, maxSteps = 60 }) {
  let deepest = 0
  const steps = listOf([...nested(2), ...UPKEEP, ...(history ? HISTORY : [])], maxSteps)
  const property = fc.asyncProperty(fc.constantFrom(1, 1, 48, 4096), steps, async (frames, steps) => {
    const file = new File({ durability, maxPlaintextBytes: frames * PAGE })
    await file.open()
    try {
      for (const step of steps) {
        file.note()
        const pending = file[step.type](step)
        file.note()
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
  await fc.assert(property, { seed, numRuns, endOnFailure: true })
  return deepest
}
