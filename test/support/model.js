// Plays random steps on a region and on a plain array. It runs in the test itself, and in a child without the addon.
import assert from 'node:assert/strict'
import fc from 'fast-check'
import { KEY, marked, PAGE } from './data.js'

const ACTIONS = [
  'write',
  'write',
  'write',
  'read',
  'readInto',
  'pin',
  'pin',
  'persist',
  'seal',
  'grow',
  'reopen',
  'share',
]
const amount = fc.oneof(
  fc.nat(100),
  fc.nat(24 * PAGE),
  fc.tuple(fc.nat(24), fc.constantFrom(-1, 0, 0, 0, 1)).map(([pages, skew]) => Math.max(0, pages * PAGE + skew)),
)
const steps = fc.array(fc.tuple(fc.constantFrom(...ACTIONS), amount, amount), { minLength: 8, maxLength: 30 })
const limit = fc.constantFrom(1, 2, 3, 8, 17, 16_384)

const same = (actual, expected) => assert.equal(Buffer.compare(actual, expected), 0)

/** `newTarget` gives a fresh place for each run. Returns the number of steps played. */
export async function checkModel(openRegion, newTarget, options, { seed, numRuns }) {
  let played = 0
  const property = fc.asyncProperty(
    amount,
    limit,
    fc.constantFrom(1, 3, 32),
    steps,
    async (size, pages, runPages, steps) => {
      const target = newTarget()
      const settings = { key: KEY, size, runPages, lanes: 2, maxPlaintextBytes: pages * PAGE, ...options }
      let region = await openRegion(target, settings)
      let model = Buffer.alloc(size)
      try {
        for (const [action, at, wanted] of steps) {
          const offset = at <= model.length ? at : at % (model.length + 1)
          const length = Math.min(wanted, model.length - offset)
          const bytes = marked(length, ++played)
          const expected = model.subarray(offset, offset + length)
          if (action === 'write') {
            region.write(offset, bytes)
            expected.set(bytes)
          } else if (action === 'read') {
            same(region.read(offset, length), expected)
          } else if (action === 'readInto') {
            region.readInto(offset, bytes)
            same(bytes, expected)
          } else if (action === 'pin') {
            pin(region, offset, expected.subarray(0, pages * PAGE - (offset % PAGE)), bytes)
          } else if (action === 'grow') {
            region.grow(model.length + wanted)
            model = Buffer.concat([model], model.length + wanted)
          } else if (action !== 'reopen') {
            region[action]()
          } else if (target !== ':memory:') {
            await region.close()
            region = await openRegion(target, settings)
          }
          assert.equal(region.size, model.length)
          assert.ok(region.stats().plaintextPages <= (action === 'seal' ? 0 : pages))
          if (action === 'persist') assert.equal(region.stats().dirtyPages, 0)
        }
        same(region.read(0, region.size), model)
      } finally {
        await region.close()
      }
      if (target === ':memory:') return
      region = await openRegion(target, { ...settings, readOnly: true })
      same(region.read(0, region.size), model)
      await region.close()
    },
  )
  await fc.assert(property, { seed, numRuns })
  return played
}

/** Mixes the views with the copying calls and with a nested scope, which must all see the same bytes. */
function pin(region, offset, expected, bytes) {
  const { length } = expected
  const kept = region.withPages(offset, length, (views) => {
    same(Buffer.concat(views), expected)
    for (const view of views) view.fill(7)
    same(region.read(offset, length), Buffer.alloc(length, 7))
    region.write(offset, bytes.subarray(0, length))
    same(Buffer.concat(views), bytes.subarray(0, length))
    expected.set(bytes.subarray(0, length))
    if (length < 2) return views
    region.withPages(offset, 1, ([inner]) => {
      inner[0] = expected[0] = 1
      views.at(-1)[views.at(-1).length - 1] = expected[length - 1] = 2
    })
    same(Buffer.concat(views), expected)
    return views
  })
  assert.ok(kept.every((view) => view.length === 0))
}
