import { expect, test } from 'vitest'
import { expectBytes, marked, MODES, open, PAGE, temporaryPath } from '../support/region.js'

const GIB = 2 ** 30
/** Reaches far enough back to where the offsets in the file, which run ahead, cross the same borders. */
const REACH = 112 * 2 ** 20

test.each(MODES)('a %s region of 5 GiB is right across 2^31 and 2^32', async (mode) => {
  const path = temporaryPath()
  const borders = [2 ** 31, 2 ** 32]
  const contentAround = (border) => marked(REACH + 3 * PAGE + 1, border)
  const region = await open(path, { mode, size: 3 * GIB })
  region.grow(5 * GIB)
  for (const border of borders) {
    region.write(border - REACH, contentAround(border))
    const pinned = region.withPages(border - 5, 10, (views) => Buffer.concat(views))
    expectBytes(pinned, contentAround(border).subarray(REACH - 5, REACH + 5))
  }
  region.write(5 * GIB - 7, marked(7))
  await region.close()
  for (const engine of ['auto', 'node']) {
    const reader = await open(path, { engine, readOnly: true })
    expect(reader.size).toBe(5 * GIB)
    for (const border of borders) expectBytes(reader.read(border - REACH, REACH + 3 * PAGE + 1), contentAround(border))
    expectBytes(reader.read(5 * GIB - 7, 7), marked(7))
    // Where an offset cut to 32 bits would have landed.
    for (const offset of [0, GIB - PAGE]) expectBytes(reader.read(offset, PAGE), Buffer.alloc(PAGE))
    await reader.close()
  }
})
