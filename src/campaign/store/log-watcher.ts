import type { Operation } from '../../crash/index.js'
import type { Layout } from '../../scm/layout.js'
import type { Medium } from '../../scm/media/medium.js'
import type { Reach } from '../case.js'
import { claimedLength, kindOfWrite } from '../writes.js'

/** Follows the appends of one handle, to count what its log goes through. */
export class LogWatcher {
  private readonly medium: Medium
  private readonly layout: Layout
  private readonly reach: Reach
  /** Where the appends began that have gone into a new segment in the middle of a record. */
  private readonly segmentStarts: Set<number> = new Set()
  /** How much of the last record has yet to be written. */
  private restBytes: number = 0

  constructor(medium: Medium, layout: Layout, reach: Reach) {
    this.medium = medium
    this.layout = layout
    this.reach = reach
  }

  noteWrite(operation: Operation): void {
    const { medium, segmentStarts } = this
    const { offset, length } = operation
    if (kindOfWrite(medium, this.layout, operation) !== 'log') {
      // A segment that gets pages or zeros has left the ring.
      for (const start of segmentStarts) if (offset <= start && start < offset + length) segmentStarts.delete(start)
      this.restBytes = 0
    } else if (this.restBytes > 0) {
      this.reach(segmentStarts.has(offset) ? 'log: wrapped around' : 'log: record in two segments')
      segmentStarts.add(offset)
      this.restBytes -= length
    } else {
      this.restBytes = claimedLength(medium, offset) - length
    }
  }
}
