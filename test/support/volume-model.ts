// Runs random programs on a volume and on a byte array side by side.
import assert from 'node:assert/strict'
import { setImmediate } from 'node:timers/promises'
import fc from 'fast-check'
import { audit } from './audit.js'
import { newMedium, openInside, PAGE, pattern } from './store.js'

// The array stands for windows of a huge volume, each across the edge of a node of another height.
const WINDOW = 48 * PAGE
const STARTS = [0, 128, 128 ** 2, 128 ** 3, 128 ** 5].map((page) => Math.max(0, page * PAGE - WINDOW / 2))
const SIZE = 2 ** 50

const bytes = fc.oneof(
  fc.nat(WINDOW),
  fc.nat(48).map((pages) => pages * PAGE),
)
const span = { window: fc.nat(STARTS.length - 1), from: bytes, length: fc.oneof(fc.nat(9), bytes) }
const some = (weight, type, fields = {}) => ({ weight, arbitrary: fc.record({ type: fc.constant(type), ...fields }) })
const listOf = (choices, maxLength) => fc.array(fc.oneof(...choices), { maxLength, size: 'max' })
const SIMPLE = [some(10, 'write', { ...span, seed: fc.nat(99) }), some(4, 'write', span), some(3, 'read', span)]
const nested = (depth) =>
  depth === 0
    ? SIMPLE
    : [...SIMPLE, some(5, 'transaction', { steps: listOf(nested(depth - 1), 5), throws: fc.boolean() })]
const name = fc.constantFrom('a', 'b')
const STEPS = [
  ...nested(2),
  ...['reopen', 'kill', 'kill', 'timers', 'compact', 'turn', 'backup', 'rotate'].map((type) => some(1, type)),
  ...['snapshot', 'snapshot', 'revert', 'diff'].map((type) => some(1, type, { name })),
  some(2, 'overlay', { steps: listOf(nested(1), 5), merge: fc.boolean() }),
]

function compare(volume, model) {
  STARTS.forEach((start, window) => {
    assert(volume.read(start, WINDOW).equals(model.subarray(window * WINDOW, (window + 1) * WINDOW)))
  })
}

function apply(volume, model, { type, window, from, length, seed, steps, throws }) {
  if (type === 'transaction') {
    const draft = Buffer.from(model)
    const undo = new Error('undo')
    try {
      volume.transaction(() => {
        for (const step of steps) apply(volume, draft, step)
        if (throws) throw undo
      })
      model.set(draft)
    } catch (error) {
      if (error !== undo) throw error
    }
    return
  }
  const part = model.subarray(window * WINDOW + from, window * WINDOW + Math.min(from + length, WINDOW))
  if (type === 'read') return assert(volume.read(STARTS[window] + from, part.length).equals(part))
  volume.write(STARTS[window] + from, part.fill(seed === undefined ? 0 : pattern(999, seed)))
}

export async function checkVolumeModel({ durability, seed, numRuns }) {
  const property = fc.asyncProperty(fc.constantFrom(1, 100, 4096), listOf(STEPS, 40), async (frames, steps) => {
    let medium = newMedium()
    const options = { durability, size: SIZE, maxPlaintextBytes: frames * PAGE }
    const model = Buffer.alloc(STARTS.length * WINDOW)
    const snapshots = new Map()
    const jobs = []
    let { handle, manager } = await openInside(medium, options)
    const actions = {
      async reopen() {
        await Promise.all(jobs)
        await handle.flush()
        assert.deepEqual(
          audit(manager).heldBytes,
          handle.snapshots.list().map(({ heldBytes }) => heldBytes),
        )
        await handle.close()
        ;({ handle, manager } = await openInside(medium, options))
        compare(handle, model)
        for (const [name, content] of snapshots) compare(handle.snapshots.open(name), content)
        await handle.close()
        ;({ handle, manager } = await openInside(medium, options))
      },
      /** Nothing is merged or synced first. */
      async kill() {
        await Promise.all(jobs)
        medium = medium.restart()
        await handle.close().catch(() => {})
        const reader = await openInside(medium, { ...options, readOnly: true })
        compare(reader.handle, model)
        await reader.handle.close()
        ;({ handle, manager } = await openInside(medium, options))
        compare(handle, model)
      },
      timers: () => medium.runTimers(2500),
      compact: () => void jobs.push(handle.compact()),
      rotate: () => void jobs.push(handle.keys.rotate()),
      turn: () => setImmediate(),
      async backup() {
        const target = newMedium(2)
        await handle.backup(target)
        const copy = await openInside(target, options)
        compare(copy.handle, model)
        audit(copy.manager)
        for (const [name, content] of snapshots) compare(copy.handle.snapshots.open(name), content)
        await copy.handle.close()
      },
      snapshot({ name }) {
        if (snapshots.has(name)) handle.snapshots.delete(name)
        handle.snapshots.create(name)
        snapshots.set(name, Buffer.from(model))
      },
      revert({ name }) {
        if (!snapshots.has(name)) return
        handle.snapshots.revert(name)
        model.set(snapshots.get(name))
      },
      diff({ name }) {
        if (!snapshots.has(name)) return
        const patched = Buffer.from(snapshots.get(name))
        for (const { offset, length } of handle.snapshots.diff(name)) {
          const window = STARTS.findLastIndex((start) => start <= offset)
          const at = window * WINDOW + offset - STARTS[window]
          assert(patched[at] !== model[at] && patched[at + length - 1] !== model[at + length - 1])
          model.copy(patched, at, at, at + length)
        }
        assert(patched.equals(model))
      },
      async overlay({ steps, merge }) {
        const overlay = await handle.overlay()
        const draft = Buffer.from(model)
        for (const step of steps) apply(overlay, draft, step)
        compare(handle, model)
        compare(overlay, draft)
        if (merge) model.set(draft)
        overlay[merge ? 'merge' : 'reset']()
        compare(overlay, model)
        await overlay.close()
      },
    }
    try {
      for (const step of [...steps, { type: 'reopen' }]) {
        if (step.type in actions) await actions[step.type](step)
        else apply(handle, model, step)
      }
    } finally {
      await handle.close()
    }
  })
  await fc.assert(property, { seed, numRuns, endOnFailure: true })
}
