import fc from 'fast-check'
import { expect, test } from 'vitest'
import { countNodes, findCuts } from '../../src/store/btree/cuts.js'
import { NODE_BYTES } from '../../src/store/btree/node.js'

const sum = (sizes) => sizes.reduce((total, size) => total + size, 0)

/** The cells of each node. The array that the cuts are found in has others before and after them. */
function divide(sizes) {
  const cells = { sizes: [NODE_BYTES, ...sizes, NODE_BYTES], from: 1, to: sizes.length + 1 }
  const cuts = findCuts(cells, sum(sizes))
  expect(countNodes(cells)).toBe(cuts.length - 1)
  return cuts.slice(1).map((end, node) => cells.sizes.slice(cuts[node], end))
}

/** Filling each node before the next gives the fewest. */
function fewestNodes(sizes) {
  let [count, room] = [0, 0]
  for (const size of sizes) {
    if (size > room) [count, room] = [count + 1, NODE_BYTES]
    room -= size
  }
  return count
}

test('cells go into the fewest nodes that hold them, and none is empty', () => {
  const size = fc.oneof(
    fc.integer({ min: 6, max: 200 }),
    fc.integer({ min: 6, max: NODE_BYTES / 2 }),
    fc.constantFrom(NODE_BYTES / 2, NODE_BYTES / 4),
  )
  const property = fc.property(fc.array(size, { maxLength: 80, size: 'max' }), (sizes) => {
    const nodes = divide(sizes)
    expect([nodes.flat(), nodes.length]).toEqual([sizes, fewestNodes(sizes)])
    expect(nodes.filter((cells) => cells.length === 0 || sum(cells) > NODE_BYTES)).toEqual([])
  })
  fc.assert(property, { seed: 1, numRuns: 1000 })
})

test('cells of one size are shared out evenly', () => {
  const property = fc.property(
    fc.integer({ min: 6, max: NODE_BYTES / 2 }),
    fc.integer({ min: 1, max: 500 }),
    (size, count) => {
      const counts = divide(Array(count).fill(size)).map(({ length }) => length)
      expect(Math.max(...counts) - Math.min(...counts)).toBeLessThanOrEqual(1)
    },
  )
  fc.assert(property, { seed: 1, numRuns: 300 })
})
