// Two lanes of one region, interleaved at the operations that reach the medium.
import { PAGE_BYTES } from '../../base/bytes.js'
import { hasCode } from '../../base/errors.js'
import { interleave, simulate, type SimulatedMedium } from '../../crash/index.js'
import type { Schedule } from '../../crash/simulation/interleave.js'
import { attachRegion } from '../../pager/open-region.js'
import type { Driver } from './driver.js'
import type { Access } from './script.js'

const PAIR_BYTES = 2 * PAGE_BYTES

/** The region must have at least four pages. */
export async function runLanes(
  driver: Driver,
  lanes: readonly (readonly Access[])[],
  schedule: Schedule,
): Promise<void> {
  const { layout } = driver.shared
  const owner = driver.region!
  const regions = [owner, await attachRegion(owner.share(), { medium: driver.medium.thread(1) })]
  // The regions have their media already, so the lanes take turns on a spare one: a fence there offers a turn.
  const turnstiles: SimulatedMedium[] = []
  const running: number[] = []
  driver.beforeOperation = ({ kind, offset, thread }) => {
    // The bitmap is stored under a lock, for which a real thread would wait.
    const locked = kind === 'store' && offset >= layout.bitmapOffset(0) && offset < layout.pageOffset(0)
    if (!locked && thread === running.at(-1)) turnstiles[thread].fence()
  }

  function* work(lane: number, turnstile: SimulatedMedium): Generator<void> {
    turnstiles[lane] = turnstile
    for (const step of lanes[lane].map((free) => confine(free, lane, owner.size))) {
      // The timers of both lanes fire together, and that of a lane that is inside a call must wait.
      if (step.kind === 'sweep' && running.length > 0) continue
      running.push(lane)
      try {
        driver.access(step, regions[lane])
      } catch (error) {
        // The interrupted lane holds the page. A real thread would wait, which is another schedule.
        if (!hasCode(error, 'LOCKED') || running.length === 1) throw error
      } finally {
        running.pop()
      }
      // A turn goes on after a write, so that a lane that interrupts another has something to write back.
      if (step.kind !== 'write') yield
    }
  }

  try {
    interleave(
      simulate(),
      lanes.map((_, lane) => (turnstile: SimulatedMedium) => work(lane, turnstile)),
      schedule,
    )
  } finally {
    driver.beforeOperation = undefined
    await regions[1].close()
  }
}

/** Moves a step into the lane's own pages. No lane can promise that the other has left no plaintext. */
function confine(step: Access, lane: number, sizeBytes: number): Access {
  if (!('offset' in step)) return { kind: step.kind === 'sweep' || step.kind === 'idle' ? 'sweep' : 'persist' }
  const pairs = Math.floor(sizeBytes / PAIR_BYTES / 2)
  const within = step.offset % PAIR_BYTES
  const offset = ((Math.floor(step.offset / PAIR_BYTES) % pairs) * 2 + lane) * PAIR_BYTES + within
  if (step.kind === 'read') return { kind: 'read', offset, length: Math.min(step.length, PAIR_BYTES - within) }
  return { kind: 'write', offset, length: Math.min(step.length, PAGE_BYTES - (within % PAGE_BYTES)) }
}
