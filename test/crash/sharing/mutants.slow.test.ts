// The proof that a turn needs all that it does about the writer before it (S5), and that the checks notice its lack.
import { describe, expect, test } from 'vitest'
import { sharingTrial } from '../../../src/campaign/sharing/trial.js'
import { bulk, commitOf, DROP_BULK, LARGE, puts } from '../../../src/campaign/store/draw.js'
import { explore } from '../../../src/crash/index.js'
import { put } from '../store/scripts.js'
import { memo, mutate } from './mutants.js'
import { by, kill, script } from './scripts.js'

const [lock, close, reopen] = ['lock', 'close', 'reopen'].map((kind) => ({ kind }))
/** A handle's first turn writes everything again. After this, the second writer has to notice what has changed. */
const firstTurn = by(1, put(1))
const everyLeaf = commitOf(...puts('', 20, 400))
const LOST = /^The file holds \w+, not/

const MUTANTS = [
  {
    what: "the rewrite of the log's tail, after a kill",
    site: 'Log.settle',
    script: script([kill('sync after append'), ...by(0, put(1)), ...by(1, put(2))]),
    harm: LOST,
  },
  {
    what: "the rewrite of the log's tail, after a lazy commit",
    site: 'Log.settle',
    script: script([...by(0, put(1)), ...by(1, put(2))], { lazy: [true, false] }),
    harm: LOST,
  },
  {
    what: "the rewrite of the log's tail, between another's turn and its sync",
    site: 'Log.settle',
    script: script([{ kind: 'overtake', change: put(2) }, ...by(0, put(1))]),
    harm: LOST,
  },
  {
    // The next root goes over the only one that is durable.
    what: 'the rewrite of the root',
    site: 'Roots.settle',
    script: script([...firstTurn, kill('sync after root'), ...by(0, lock), ...by(1, put(2))]),
    harm: /^Pages 0 and 2/,
  },
  {
    // A merge takes the pages that only the visible root has freed. The file has room, since a growth would sync.
    what: 'the root that stands in for a missing second copy',
    site: 'Committer.saveProgress',
    script: script([...by(0, everyLeaf), kill('sync after root'), ...by(0, lock), ...by(1, everyLeaf, lock)], {
      prelude: [everyLeaf, reopen, commitOf(bulk(100)), DROP_BULK],
      lazy: [false, true],
      plaintextPages: 256,
    }),
    harm: /^Page \d+ is damaged/,
  },
  {
    // A root leads to pages that no durable superblock counts.
    what: 'the rewrite of the superblocks',
    site: 'settleSuperblocks',
    script: script([...firstTurn, kill('sync after growth'), ...by(0, LARGE), ...by(1, LARGE)], {
      plaintextPages: 512,
    }),
    harm: /^Page \d+ is damaged/,
  },
  {
    // A close that has no root to write goes straight to the second copy, so both may tear.
    what: 'the sync of the superblocks',
    site: 'fence',
    script: script([kill('sync after growth'), ...by(1, LARGE), ...by(0, close)], { plaintextPages: 512 }),
    harm: /^The superblock is damaged/,
  },
  { what: 'the sync after a turn', site: 'sync', script: script(by(0, put(1))), harm: LOST },
]

describe.each(MUTANTS)('$what', ({ site, script, harm }) => {
  test('a check fails without it', async () => {
    let caught
    for (const width of [4, 64, 256]) caught ??= await mutate(script, width, (other) => other === site)
    expect(caught?.message).toMatch(harm)
  })

  test('none fails with it', async () => {
    const search = { model: 'pmem-words', maxImagesPerPoint: 4, memo, warnings: false }
    const { failure } = await explore(sharingTrial(script, search).options)
    if (failure) throw failure
  })
})

test('these are all that a turn writes besides its work', async () => {
  const sites = new Set()
  for (const { script } of MUTANTS) await mutate(script, 1, (site) => void sites.add(site))
  expect(sites).toEqual(new Set(MUTANTS.map(({ site }) => site)))
})
