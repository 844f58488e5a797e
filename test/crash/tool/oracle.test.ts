// The explorer against the rules written out naively, on random programs.
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { explore } from '../../../src/crash/index.js'
import { MODELS, words } from './support.js'

// Neighbours in a line, in a sector, and across a page border.
const OFFSETS = [0, 8, 16, 64, 4088, 4096]
const read = words(...OFFSETS)

const thread = fc.nat(1)
const write = fc.record({
  kind: fc.constantFrom('store', 'store', 'stream'),
  thread,
  at: fc.constantFrom([0], [8], [16], [64], [4096], [0, 8], [4088, 4096]),
  value: fc.bigInt(0n, 2n),
})
const flush = fc.record({ kind: fc.constant('flush'), thread, at: fc.constantFrom([0], [64], [4088, 4096]) })
const other = fc.record({ kind: fc.constantFrom('fence', 'fence', 'fence', 'restart'), thread })
const program = fc
  .array(fc.oneof(write, write, flush, other), { maxLength: 10, size: 'max' })
  .filter((steps) => steps.flatMap((step) => ('value' in step ? step.at : [])).length <= 7)

/** The images after each prefix of the steps, as "prefix:words". */
function allowed(model, steps) {
  const blockOf = (offset) => Math.floor(offset / (model === 'disk' ? 512 : 64))
  const atoms = []
  const images = new Set()
  steps.forEach(({ kind, thread, at, value }, step) => {
    if (value !== undefined) {
      for (const offset of at) atoms.push({ step, kind, offset, value, waits: kind === 'stream' ? [thread] : [] })
    }
    for (const atom of atoms) {
      if (kind === 'flush' && at.some((offset) => blockOf(offset) === blockOf(atom.offset))) atom.waits.push(thread)
      if (kind === 'fence' && (model === 'disk' || atom.waits.includes(thread))) atom.durable = true
      if (kind === 'restart') atom.waits = []
    }
    const implies = (atom, other) => {
      if (blockOf(atom.offset) !== blockOf(other.offset)) return false
      if (model === 'disk') return other.step <= atom.step
      return model === 'pmem' && atom.kind === 'store' && other.kind === 'store' && other.step < atom.step
    }
    for (let subset = 0; subset < 1 << atoms.length; subset++) {
      const kept = atoms.filter((atom, index) => atom.durable || subset & (1 << index))
      if (kept.some((atom) => atoms.some((other) => implies(atom, other) && !kept.includes(other)))) continue
      const values = OFFSETS.map((offset) => kept.findLast((atom) => atom.offset === offset)?.value ?? 0n)
      images.add(`${step + 1}:${values}`)
    }
  })
  return images
}

async function explored(model, steps, options) {
  const images = new Set()
  const report = await explore({
    model,
    size: 8192,
    warnings: false,
    workload(medium, mark) {
      for (const { kind, thread, at, value } of steps) {
        const own = medium.thread(thread)
        if (kind === 'restart') medium = medium.restart()
        else if (kind === 'fence') own.fence()
        else if (kind === 'flush') own.flush(at[0], 8 * at.length)
        else own[kind](at[0], new Uint8Array(new BigUint64Array(at.map(() => value)).buffer))
        mark('step')
      }
    },
    check: (medium, marks) => images.add(`${marks.length}:${read(medium)}`),
    ...options,
  })
  return { images, report }
}

/** Between a step and its mark, the images of that step are seen with one mark fewer. */
function expected(model, steps) {
  const images = [...allowed(model, steps)]
  const early = images.map((image) => image.replace(/^\d+/, (count) => `${count - 1}`))
  return new Set([`0:${OFFSETS.map(() => 0)}`, ...images, ...early])
}

test.each(MODELS)('enumeration under %s gives the allowed images and no others', (model) =>
  fc.assert(
    fc.asyncProperty(program, async (steps) => {
      const { images, report } = await explored(model, steps, { maxImagesPerPoint: 128 })
      const wanted = expected(model, steps)
      expect([...images].sort()).toEqual([...wanted].sort())
      expect(report.exhaustive).toBe(true)
      expect(report.states).toBe(new Set([...wanted].map((image) => image.split(':')[1])).size)
    }),
    { seed: 1, numRuns: 150 },
  ),
)

const plan = fc.record({
  survive: fc.boolean(),
  except: fc.array(fc.record({ store: fc.nat(9), part: fc.option(fc.nat(9), { nil: undefined }) })),
})

test.each(MODELS)('sampling and plans under %s give only allowed images, and own up to gaps', (model) =>
  fc.assert(
    fc.asyncProperty(program, fc.integer({ min: 1, max: 12 }), plan, async (steps, maxImagesPerPoint, crash) => {
      const wanted = expected(model, steps)
      for (const options of [{ maxImagesPerPoint }, { crashes: [crash] }]) {
        const { images, report } = await explored(model, steps, options)
        expect([...images].filter((image) => !wanted.has(image))).toEqual([])
        if (report.exhaustive) expect(images.size).toBe(wanted.size)
      }
    }),
    { seed: 2, numRuns: 100 },
  ),
)
