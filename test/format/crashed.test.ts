// A file whose writer was killed opens with every commit, in every later release.
import fs from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { pagesIn } from '../../src/transactions/format-1.js'
import { edit, hashOf } from '../support/store.js'
import { busySteps, leftoverSteps, mergingStep, overlaySteps, SNAPSHOT_NAMES } from './contents.js'
import { contentsOf, expectedAfter, FIXTURES, FORMATS, lookInside, open, unpack, WHOLE } from './support.js'

const KINDS = ['store', 'volume']
const rootOf = (manager) => manager.pages.roots.durable

/** Calls `check` after the crash read-only, then writable, and then once more after a clean close. */
async function inEachOpen(kind, paths, check) {
  const before = paths.map(hashOf)
  for (const [round, readOnly] of [true, false, true].entries()) {
    const handle = await open(kind, paths[0], { readOnly })
    await check(handle, { readOnly, crashed: round < 2 })
    expect(await handle.verify()).toEqual(WHOLE)
    await handle.close()
    if (round === 0) expect(paths.map(hashOf)).toEqual(before)
  }
}

describe.each(FORMATS)('%s', (format) => {
  test.each(KINDS)('the busy %s, its snapshots and its crashed overlay', async (kind) => {
    const steps = busySteps[kind]
    const paths = [unpack(format, `${kind}-busy`), unpack(format, `${kind}-busy-overlay`)]
    await inEachOpen(kind, paths, async (handle, { readOnly, crashed }) => {
      expect([handle.recovery.crashed, contentsOf(kind, handle)]).toEqual([crashed, expectedAfter(kind, steps)])
      for (const [index, name] of SNAPSHOT_NAMES.entries()) {
        expect(contentsOf(kind, handle.snapshots.open(name))).toEqual(expectedAfter(kind, steps.slice(0, index + 1)))
      }
      const overlay = await handle.overlay({ path: paths[1], readOnly })
      expect(contentsOf(kind, overlay)).toEqual(expectedAfter(kind, [...steps, ...overlaySteps[kind]]))
      expect([overlay.recovery.crashed, await overlay.verify()]).toEqual([crashed, WHOLE])
    })
  })

  test.each(KINDS)('the crashed overlay merges into the busy %s', async (kind) => {
    const base = await open(kind, unpack(format, `${kind}-busy`))
    const overlay = await base.overlay({ path: unpack(format, `${kind}-busy-overlay`) })
    overlay.merge()
    expect(contentsOf(kind, base)).toEqual(expectedAfter(kind, [...busySteps[kind], ...overlaySteps[kind]]))
    expect(await base.verify()).toEqual(WHOLE)
  })

  test('the overlay on a snapshot outlasts changes to its store, and repacking', async () => {
    const store = await open('store', unpack(format, 'store-busy'))
    store.put('key 100', 'later')
    await store.compact({ repack: true })
    const path = unpack(format, 'store-busy-snapshot-overlay')
    const overlay = await store.snapshots.open(SNAPSHOT_NAMES[0]).overlay({ path })
    expect(contentsOf('store', overlay)).toEqual(expectedAfter('store', [busySteps.store[0], ...overlaySteps.store]))
  })
})

test.each(KINDS)('format 1: a busy %s whose listed page never arrived has the commit before', async (kind) => {
  const path = unpack('format-1', `${kind}-busy`)
  const { listed, pending } = await lookInside(kind, path, (manager) => rootOf(manager).format1)
  expect(pending.length).toBeGreaterThan(1)
  edit(path, (bytes, layout) => (bytes[layout.pageOffset(pagesIn(listed)[0]) + 100] ^= 1))
  await inEachOpen(kind, [path], (handle) => {
    expect(contentsOf(kind, handle)).toEqual(expectedAfter(kind, busySteps[kind].slice(0, -1)))
  })
})

describe.each(FORMATS.filter((format) => format !== 'format-1'))('%s', (format) => {
  test.each(KINDS)('the last commits of the busy %s are only in its log', async (kind) => {
    const logged = (manager) => manager.head.commit - rootOf(manager).commit
    expect(await lookInside(kind, unpack(format, `${kind}-busy`), logged)).toBeGreaterThan(0)
  })

  test('the store that was killed in the middle of a merge', async () => {
    const { mergingCommits } = JSON.parse(fs.readFileSync(join(FIXTURES, format, 'facts.json'), 'utf8'))
    const steps = Array.from({ length: mergingCommits }, (_, index) => (store) => mergingStep(store, index))
    const path = unpack(format, 'store-merging')
    expect(await lookInside('store', path, (manager) => rootOf(manager).log.mergedCount)).toBeGreaterThan(0)
    await inEachOpen('store', [path], (store) => expect([...store.range()]).toEqual(expectedAfter('store', steps)))
  })

  test('the store with leftovers, which its next writer merges', async () => {
    const path = unpack(format, 'store-leftovers')
    const hasLeftovers = () => lookInside('store', path, (manager) => manager.hasLeftovers)
    expect(await hasLeftovers()).toBe(true)
    const expected = expectedAfter('store', [busySteps.store[0], leftoverSteps])
    await inEachOpen('store', [path], (store) => expect([...store.range()]).toEqual(expected))
    expect(await hasLeftovers()).toBe(false)
  })
})
