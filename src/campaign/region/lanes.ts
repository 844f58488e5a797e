// Two lanes of one region, interleaved at the operations that reach the medium.
import { PAGE_BYTES } from '../../base/bytes.js'
import { hasCode } from '../../base/errors.js'
import { interleave, type Operation, simulate, type SimulatedMedium } from '../../crash/index.js'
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
  // `interleave` switches lanes at operations on the media that it hands out, but the regions have theirs already. So
  // it runs on a spare medium, and each real operation makes a fence there, at which it may switch.
  const spares: SimulatedMedium[] = []
  const running: number[] = []
  const offerSwitch = ({ kind, offset, thread }: Operation): void => {
    // No switch while the bitmap's lock is held: a real thread would wait for it, and a simulated one cannot.
    const locked = kind === 'store' && offset >= layout.bitmapOffset(0) && offset < layout.pageOffset(0)
    if (!locked && thread === running.at(-1)) spares[thread].fence()
  }

  function* work(lane: number, spare: SimulatedMedium): Generator<void> {
    spares[lane] = spare
    for (const step of lanes[lane].map((free) => confine(free, lane, owner.size))) {
      // A sweep fires the timers of both lanes, and a real timer never fires while its thread is inside a call.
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
      // A write and the next access form one step, so that a lane that interrupts another has a page to write back.
      if (step.kind !== 'write') yield
    }
  }

  const threads = lanes.map((_, lane) => (spare: SimulatedMedium) => work(lane, spare))
  try {
    driver.observing(offerSwitch, () => interleave(simulate(), threads, schedule))
  } finally {
    await regions[1].close()
  }
}

/** Moves a step into the lane's own pages. `seal` and `idle` are weakened, since the other lane may keep plaintext. */
function confine(step: Access, lane: number, sizeBytes: number): Access {
  if (!('offset' in step)) return { kind: step.kind === 'sweep' || step.kind === 'idle' ? 'sweep' : 'persist' }
  const pairs = Math.floor(sizeBytes / PAIR_BYTES / 2)
  const within = step.offset % PAIR_BYTES
  const offset = ((Math.floor(step.offset / PAIR_BYTES) % pairs) * 2 + lane) * PAIR_BYTES + within
  if (step.kind === 'read') return { kind: 'read', offset, length: Math.min(step.length, PAIR_BYTES - within) }
  return { kind: 'write', offset, length: Math.min(step.length, PAGE_BYTES - (within % PAGE_BYTES)) }
}
