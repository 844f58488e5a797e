// Several handles on one medium in one thread, against one Map. Small caches make merges and roots frequent.
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { environmentOf } from '../../src/scm/environment.js'
import { audit } from '../support/audit.js'
import { BYTE_KEYS, drawn, rangeOf, SHAPES, TUPLE_KEYS } from '../support/model-keys.js'
import { changesBetween, isLive, Watch } from '../support/model-watch.js'
import { newMedium, openInside, pattern, store } from '../support/store.js'

const KEYS = 400
const CACHES = [4096, 256 * 1024, 64 * 1024 * 1024]
const KINDS = { binary: BYTE_KEYS, tuple: TUPLE_KEYS }
/** Most keys are short. */
const SHAPE_BY_NUMBER = [...Array(6).fill(SHAPES.short), SHAPES.edge, SHAPES.stem]

const some = (weight, type, fields = {}) => ({
  weight,
  arbitrary: fc.record({ type: fc.constant(type), who: fc.nat(3), ...fields }),
})
const { bounds } = drawn
const ttlMs = fc.constantFrom(undefined, undefined, undefined, 150, 2500, 1e9)
const edits = { first: fc.nat(KEYS), count: fc.nat(60), length: fc.constantFrom(1, 100, 900, 5000), ttlMs }
const STEPS = fc.array(
  fc.oneof(
    some(12, 'put', edits),
    some(3, 'remove', edits),
    some(2, 'rollBack', edits),
    some(2, 'putAsync', edits),
    some(1, 'clear'),
    some(2, 'clearRange', { bounds }),
    some(1, 'fillAndClear', { ttlMs, reverse: fc.boolean(), other: fc.nat(3) }),
    some(3, 'count', { bounds }),
    some(3, 'watch', { bounds: fc.oneof(fc.constant({}), bounds) }),
    some(1, 'unwatch'),
    some(6, 'read'),
    some(3, 'startScan'),
    some(2, 'endScan'),
    some(1, 'snapshot'),
    some(1, 'openSnapshot'),
    some(1, 'revert'),
    some(1, 'dropSnapshot'),
    some(1, 'compact'),
    some(1, 'verify'),
    some(1, 'backup'),
    some(4, 'wait', { ms: fc.constantFrom(150, 2500) }),
    some(2, 'reopen', { cache: fc.constantFrom(...CACHES) }),
  ),
  { maxLength: 70, size: 'max' },
)

const describeEntry = (key, value) => `${key.slice(-9)} ${key.length} ${value.length} ${value[0]} ${value.at(-1)}`

class Program {
  medium = newMedium()
  handles = []
  model = new Map()
  snapshots = new Map()
  /** Iterators and snapshots, each with the handle that it came from and a check of what it gives. */
  held = []
  watches = []
  version = 0

  /** The handles from `writers` on only read. A single writer does not ask to share. */
  constructor(writers, keyEncoding, reached) {
    const options = { keyEncoding, valueEncoding: 'binary' }
    Object.assign(this, { writers, kind: KINDS[keyEncoding], options, reached })
  }

  get nowMs() {
    return environmentOf(this.medium).now()
  }

  /** The entries of a model that have not expired by now. */
  select(model, bounds = {}) {
    const { select, limit } = rangeOf(this.kind, bounds)
    const live = select(model).filter(([, value]) => isLive(value, this.nowMs))
    return live.slice(0, limit)
  }

  expectEntries(entries, expected) {
    const seen = Array.from(entries, ([key, value]) => describeEntry(this.kind.fromStore(key), value))
    expect(seen).toEqual(expected.map(([key, value]) => describeEntry(key, pattern(...value))))
  }

  async open(who, cache) {
    const readOnly = who >= this.writers
    const shared = readOnly || this.writers > 1
    const durability = who === 1 ? 'lazy' : 'sync'
    const options = { ...this.options, shared, readOnly, durability, maxPlaintextBytes: cache }
    this.handles[who] = await store(this.medium, options)
  }

  writer = ({ who }) => this.handles[who % this.writers]
  keyAt = (number) => this.kind.pick(SHAPE_BY_NUMBER[(number % KEYS) % 8](number % KEYS))

  /** `body` makes one commit, in the store and in the model. Watchers may also hear of the keys in `touched`. */
  commit(body, touched) {
    const before = new Map(this.model)
    const result = body()
    const changes = changesBetween(before, this.model, touched)
    for (const { watch } of this.watches) watch.noteCommit(changes, this.nowMs)
    return result
  }

  edit(db, { first, count, length, ttlMs }, model) {
    for (let index = 0; index < count; index++) {
      const [key, value] = [this.keyAt(first + 7 * index), [length, this.version++, this.nowMs + (ttlMs ?? Infinity)]]
      db.put(this.kind.toStore(key), pattern(...value), { ttlMs })
      model?.set(key, value)
    }
  }

  put(step) {
    const db = this.writer(step)
    if (step.count >= 10) return this.commit(() => db.transaction(() => this.edit(db, step, this.model)))
    for (let index = 0; index < step.count; index++) {
      this.commit(() => this.edit(db, { ...step, first: step.first + 7 * index, count: 1 }, this.model))
    }
  }

  putAsync(step) {
    const db = this.writer(step)
    return db.transactionAsync(() => this.commit(() => this.edit(db, step, this.model)))
  }

  rollBack(step) {
    const db = this.writer(step)
    const fail = () => {
      this.edit(db, step)
      throw new Error('never mind')
    }
    expect(() => db.transaction(fail)).toThrow('never mind')
  }

  remove(step) {
    for (let index = 0; index < step.count; index++) {
      const key = this.keyAt(step.first + index)
      expect(this.writer(step).delete(this.kind.toStore(key))).toBe(isLive(this.model.get(key), this.nowMs))
      if (this.model.has(key)) this.commit(() => this.model.delete(key))
    }
  }

  clear(step) {
    this.writer(step).clear()
    this.commit(() => this.model.clear())
  }

  clearRange(step) {
    const { options, select } = rangeOf(this.kind, step.bounds)
    const expired = select(this.model).flatMap(([key, value]) => (isLive(value, this.nowMs) ? [] : [key]))
    const cleared = this.select(this.model, step.bounds)
    const db = this.writer(step)
    db.clear(options)
    this.commit(() => cleared.forEach(([key]) => this.model.delete(key)), expired)
    if (cleared.length > 0)
      this.reached.add(`range cleared ${db.stats().dirtyPages > 0 ? 'by deletes' : 'in the pages'}`)
  }

  /** One writer puts every key, and maybe another clears most of them. */
  fillAndClear({ who, other, ttlMs, reverse }) {
    this.put({ who, first: 0, count: KEYS, length: 20, ttlMs })
    this.clearRange({ who: other, bounds: { reverse, limit: KEYS - 70 } })
  }

  count({ who, bounds }) {
    expect(this.handles[who].count(rangeOf(this.kind, bounds).options)).toBe(this.select(this.model, bounds).length)
  }

  watch({ who, bounds }) {
    const isShared = who > 0 || this.writers > 1
    this.watches.push({ who, watch: new Watch(this.handles[who], this.kind, bounds, isShared) })
  }

  async unwatch() {
    await this.wait({ ms: 150 })
    this.watches.shift()?.watch.stop()
  }

  read({ who }) {
    this.expectEntries(this.handles[who].range(), this.select(this.model))
    expect(this.handles[who].commit).toBe(this.handles[0].commit)
  }

  startScan({ who }) {
    const scan = this.handles[who].range()
    const [first, ...rest] = this.select(this.model)
    this.expectEntries([scan.next().value].filter(Boolean), [first].filter(Boolean))
    this.held.push({ who, check: () => this.expectEntries(scan, this.select(new Map(rest))) })
  }

  async endScan() {
    await this.held.shift()?.check()
  }

  snapshot(step) {
    const name = `snapshot ${this.version++}`
    this.writer(step).snapshots.create(name)
    this.snapshots.set(name, new Map(this.model))
  }

  openSnapshot({ who }) {
    const [name, model] = [...this.snapshots][0] ?? []
    if (name === undefined) return
    const handle = this.handles[who].snapshots.open(name)
    const check = async () => {
      await using snapshot = handle
      this.expectEntries(snapshot.range(), this.select(model))
    }
    this.held.push({ who, check })
  }

  revert(step) {
    const [name, model] = [...this.snapshots].at(-1) ?? []
    if (name === undefined) return
    this.writer(step).snapshots.revert(name)
    this.commit(() => {
      this.model = new Map(model)
    })
  }

  dropSnapshot(step) {
    const [name] = this.snapshots.keys()
    if (this.snapshots.delete(name)) this.writer(step).snapshots.delete(name)
  }

  compact = (step) => this.writer(step).compact({ repack: true })

  async verify({ who }) {
    expect(await this.handles[who].verify()).toEqual({ ok: true, damaged: [] })
  }

  async backup({ who }) {
    const target = newMedium(2)
    target.runTimers(this.nowMs - environmentOf(target).now())
    await this.handles[who].backup(target)
    const copy = await store(target, this.options)
    this.expectEntries(copy.range(), this.select(this.model))
    await copy.close()
  }

  /** Even the shortest wait must bring every watcher up to date. */
  async wait({ ms }) {
    this.medium.runTimers(ms)
    await Promise.resolve()
    for (const { who, watch } of this.watches) {
      if (watch.check(this.nowMs) > 0) this.reached.add(`a ${who < this.writers ? 'writer' : 'reader'} was told`)
    }
  }

  async reopen({ who, cache }) {
    while (this.held.some((held) => held.who === who)) await this.endScan()
    if (this.watches.some((watch) => watch.who === who)) await this.wait({ ms: 150 })
    this.watches = this.watches.filter((watch) => watch.who !== who)
    await this.handles[who].close()
    await this.open(who, cache)
  }

  async finish() {
    while (this.held.length > 0) await this.endScan()
    if (this.watches.length > 0) await this.wait({ ms: 150 })
    for (const who of this.handles.keys()) this.read({ who })
    for (const handle of this.handles) await handle.close()
    const alone = await store(this.medium, this.options)
    expect(alone.recovery.crashed).toBe(false)
    this.expectEntries(alone.range(), this.select(this.model))
    expect(await alone.verify()).toEqual({ ok: true, damaged: [] })
    await alone.close()
    const { handle, manager } = await openInside(this.medium)
    audit(manager)
    await handle.close()
  }
}

test.each([1, 2, 3])('%i writers and some readers agree with a Map', async (writers) => {
  const reached = new Set()
  const caches = fc.array(fc.constantFrom(...CACHES), { minLength: 4, maxLength: 4 })
  const encodings = fc.constantFrom('binary', 'binary', 'tuple')
  const property = fc.asyncProperty(caches, encodings, STEPS, async (caches, keyEncoding, steps) => {
    const program = new Program(writers, keyEncoding, reached)
    for (const [who, cache] of caches.entries()) await program.open(who, cache)
    for (const step of steps) await program[step.type](step)
    await program.finish()
  })
  await fc.assert(property, { seed: writers, numRuns: Number(process.env.PAGESEAL_RUNS ?? 40), endOnFailure: true })
  const wanted = ['a reader was told', 'a writer was told', 'range cleared by deletes', 'range cleared in the pages']
  expect([...reached].sort()).toEqual(wanted)
})
