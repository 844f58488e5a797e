// Tells an observer what each commit has changed. A handle that shares its file has sharing/trail.ts instead.
import type { FrozenView } from '../pagemap/frozen-view.js'
import { Contents } from './buffer/contents.js'
import type { PinnedSource } from './buffer/readers.js'
import type { WriteBuffer } from './buffer/write-buffer.js'
import type { Backlog } from './backlog.js'
import type { ShadowPages } from './shadow-pages.js'

/** A commit that is made of operations alone: those of `buffer` from offset `from` on, unless they were rolled back. */
export interface LoggedChange {
  readonly before: Contents
  readonly after: Contents
  readonly buffer: WriteBuffer
  readonly from: number
}

/** Any other commit, or several in a row. */
export interface PagesChange {
  readonly before: Contents<FrozenView>
  readonly after: Contents<FrozenView>
}

export type Change = LoggedChange | PagesChange

/**
 * Reads a change, which is good only during the call. What it returns is called once that change is committed. Neither
 * may throw, write, or run a caller's code.
 */
export type Observer = (change: Change) => () => void

export interface Feed {
  /** Call it with a transaction that may change the contents, and is about to commit. */
  beforeCommit(): void
  /** Call it when the outermost transaction has ended. */
  afterTransaction(hasCommitted: boolean): void
  /** Reports the commits of other handles that this one has taken on. No transaction may be open. */
  catchUp(): void
  stop(): void
}

export interface FeedParts {
  readonly pages: ShadowPages
  readonly backlog: Backlog
}

/** For a handle that makes every commit itself. It holds nothing between them. */
export class OwnFeed implements Feed {
  private readonly parts: FeedParts
  private readonly observer: Observer
  private announce: (() => void) | undefined

  constructor(parts: FeedParts, observer: Observer) {
    this.parts = parts
    this.observer = observer
  }

  beforeCommit(): void {
    const { pages, backlog } = this.parts
    const after = backlog.contents
    if (pages.depth === 0) {
      const [{ buffer }, ...lower] = after.layers
      const { position, length } = backlog.committed
      const before = new Contents(after.view, [{ buffer, position }, ...lower], after.unreadable)
      this.announce = this.observer({ before, after, buffer, from: length })
      return
    }
    // The transaction has changed pages, so every commit before it has been merged (M2).
    const sources: PinnedSource[] = [backlog.pinState(pages.endedState), backlog.pin(after)]
    try {
      this.announce = this.observer({ before: sources[0].contents, after: sources[1].contents })
    } finally {
      for (const source of sources) source.release()
    }
  }

  afterTransaction(hasCommitted: boolean): void {
    if (hasCommitted) this.announce?.()
    this.announce = undefined
  }

  catchUp(): void {}

  stop(): void {}
}
