// Tells an observer what each commit of a shared file has changed, whoever made it. It keeps the contents that it has
// last reported pinned, and reads the records after them by itself: the follower skips those that a root has merged.
// What the log does not show, because it took a root or has been written over, is found by comparing contents.
import { sameBytes } from '../../base/bytes.js'
import { PagesealError } from '../../base/errors.js'
import type { FrozenView } from '../../pagemap/frozen-view.js'
import type { Contents } from '../buffer/contents.js'
import type { BufferKeeper } from '../buffer/keeper.js'
import type { PinnedSource } from '../buffer/readers.js'
import { WriteBuffer } from '../buffer/write-buffer.js'
import type { Feed, FeedParts, Observer } from '../feed.js'
import { idFor, type LiveHead } from '../head.js'
import { ImageMemory, LogImage } from '../log/image.js'
import type { Log } from '../log/log.js'
import type { LogPlan, LogPoint } from '../log/plan.js'
import { RECORD_HEAD_BYTES } from '../log/record.js'
import type { Access } from './access.js'

/** How often it looks for the commits of others. */
const POLL_MS = 20

export interface TrailParts extends FeedParts {
  readonly keeper: BufferKeeper
  readonly head: LiveHead
  readonly log: Log
  readonly access: Access
}

/** How far the observer has been told. */
interface Reported {
  readonly source: PinnedSource
  readonly plan: LogPlan
  /** The commits that have been read since `source`. */
  buffer: WriteBuffer | undefined
  end: LogPoint
  commit: number
  contentId: Uint8Array
}

export class Trail implements Feed {
  private readonly parts: TrailParts
  private readonly observer: Observer
  private readonly memory: ImageMemory
  private reported: Reported
  private cancelTimer: (() => void) | undefined

  /** The handle must have just caught up, and have no transaction open. */
  constructor(parts: TrailParts, observer: Observer) {
    this.parts = parts
    this.observer = observer
    this.memory = new ImageMemory(parts.pages.vault)
    this.reported = this.present()
    this.pollSoon()
  }

  private present(): Reported {
    const { pages, backlog, log, head } = this.parts
    const { commit, contentId } = head.current
    const source = backlog.pin(backlog.contents)
    pages.pins.noteLog(source.contents.view, log.plan)
    return { source, plan: log.plan, buffer: undefined, end: log.end, commit, contentId }
  }

  private pollSoon(): void {
    const { environment, device } = this.parts.pages.vault
    this.cancelTimer = environment.setTimer(() => {
      this.unlessFailing(() => {
        this.parts.access.refresh()
        this.catchUp()
      })
      if (device.failure === undefined) this.pollSoon()
    }, POLL_MS)
  }

  /** The next try starts where this one stopped, and the next call of the handle meets the error itself. */
  private unlessFailing(work: () => void): void {
    try {
      work()
    } catch (error) {
      if (!(error instanceof PagesealError)) throw error
    }
  }

  beforeCommit(): void {}

  afterTransaction(hasCommitted: boolean): void {
    if (hasCommitted) this.unlessFailing(() => this.catchUp())
  }

  catchUp(): void {
    const { log, head } = this.parts
    const { reported } = this
    if (reported.commit === head.commit && reported.plan === log.plan) return
    this.readRecords(reported.plan)
    const goesOn = log.plan !== reported.plan && sameBytes(log.plan.id, reported.plan.id)
    if (goesOn && reported.end.position >= log.plan.origin) this.readRecords(log.plan)
    // A new log starts where the old one ended.
    if (!sameBytes(log.plan.id, reported.plan.id) && reported.end.position === log.plan.origin) {
      reported.end = { position: log.plan.origin, link: 0 }
      this.readRecords(log.plan)
    }
    const next = this.present()
    if (!sameBytes(reported.contentId, next.contentId))
      this.observer({ before: this.shown, after: next.source.contents })()
    this.letGo()
    this.reported = next
  }

  private get shown(): Contents<FrozenView> {
    const { source, buffer } = this.reported
    return buffer === undefined ? source.contents : source.contents.under({ buffer, position: buffer.position })
  }

  /** Reports the commits that follow without a gap, up to the handle's own last one. */
  private readRecords(plan: LogPlan): void {
    const { pages, head } = this.parts
    const { reported } = this
    if (reported.commit >= head.commit) return
    const image = new LogImage(pages.vault, plan, reported.end.position, this.memory).loadRecords(0)
    try {
      while (reported.commit < head.commit) {
        const { position, link } = reported.end
        const record = image.open(position)
        if (record?.link !== link || (record.operationBytes > 0 && record.commit !== reported.commit + 1)) return
        reported.end = { position: position + record.length, link: image.linkTo(position) }
        if (record.operationBytes === 0) continue
        reported.commit = record.commit
        reported.contentId = idFor(image.prefixOf(position), record.commit)
        this.report(image.plain, record.operationBytes)
      }
    } finally {
      image.erase()
    }
  }

  private report(record: Uint8Array, operationBytes: number): void {
    const before = this.shown
    this.reported.buffer ??= new WriteBuffer(this.parts.keeper)
    const { buffer } = this.reported
    const from = buffer.length
    buffer.addAll(record, RECORD_HEAD_BYTES, operationBytes)
    this.observer({ before, after: this.shown, buffer, from })()
  }

  private letGo(): void {
    this.reported.source.release()
    this.reported.buffer?.release()
  }

  stop(): void {
    this.cancelTimer?.()
    this.letGo()
  }
}
