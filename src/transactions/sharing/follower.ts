// Keeps a shared handle up to date with what the others write. It reads the newest root and the log after it, as an
// open does, and never writes or waits.
//
// Invariants:
// S1. Between turns a handle has the state of a root, and the generations that this root describes.
// S2. A handle reads the pages of a state only while that state is pinned, or while it has the turn.
// S3. A pin on a root's state counts once the root is seen to be the newest still, after the pin was raised. A writer
//     looks for pins only after it has replaced the root, and so finds it.
import { sameBytes } from '../../base/bytes.js'
import { hasCode, PagesealError } from '../../base/errors.js'
import { STAMP_BYTES } from '../../cipher/page-cipher.js'
import type { Vault } from '../../file/vault.js'
import { directoryIn, type State, SYSTEM } from '../../pagemap/entry.js'
import type { Backlog } from '../backlog.js'
import type { LiveHead } from '../head.js'
import { ImageMemory, LogImage } from '../log/image.js'
import type { Log } from '../log/log.js'
import type { Merger } from '../merge/merger.js'
import { areCopies, chooseRoot, loadRootRecord, openRoot, type Root, ROOT_PAGES } from '../root.js'
import type { ShadowPages } from '../shadow-pages.js'
import { flagsOfLog, flagsOfState, PublishedPins } from './remote-pins.js'
import { Watchpoints } from './watchpoints.js'

/** The live state is unpinned after this long, so that an idle handle holds nothing. The next read pins it again. */
export const PIN_MS = 100
/** How often it looks whether the states that iterators and snapshots hold have been let go. */
const RECHECK_MS = 1000
/**
 * After a pause the next record may have been damaged, and so look like the end. Records this far past it show that.
 */
const LOOK_AHEAD_BYTES = 256 * 1024

export interface FollowerParts {
  readonly pages: ShadowPages
  readonly backlog: Backlog
  readonly merger: Merger
  readonly head: LiveHead
  readonly log: Log
}

/** The root pages at one moment. */
interface Sighting {
  readonly root: Root
  readonly hasBothCopies: boolean
  readonly watch: Watchpoints
}

export class Follower {
  /** Called when another handle has changed the rules or the snapshots. */
  onSystemChange: (() => void) | undefined
  private readonly parts: FollowerParts
  private readonly vault: Vault
  private readonly pins: PublishedPins
  private readonly imageMemory: ImageMemory
  /** On the root pages. Undefined if all must be read anew. */
  private watch: Watchpoints | undefined
  private hasReadLog: boolean = false
  private isLivePinned: boolean = false
  /** What the pins were last published for. */
  private published: { readonly state: State; readonly root: Root; readonly views: number } | undefined
  private timer: { readonly delayMs: number; cancel(): void } | undefined
  private rootsFollowed: number = 0

  constructor(parts: FollowerParts) {
    this.parts = parts
    this.vault = parts.pages.vault
    this.imageMemory = new ImageMemory(this.vault)
    this.pins = new PublishedPins(this.vault.device.flags)
  }

  /** How many times it has taken on a root from the medium. */
  get rootCount(): number {
    return this.rootsFollowed
  }

  /** Makes the handle show every commit that has returned. No transaction may be open. */
  catchUp(): void {
    // The roots are looked at last: only if they are the same afterwards was the tail's place still that of the tail.
    if (this.isLivePinned && this.watch !== undefined && this.parts.log.isAtEnd && this.watch.areUnchanged) return
    try {
      this.untilSure(() => {
        while (!this.tryCatchingUp()) continue
      })
    } finally {
      this.setTimer(PIN_MS)
    }
  }

  /**
   * Reading beside a writer can show damage where there is none. So `CORRUPT` counts only when it comes a second time
   * with no new root in between.
   */
  private untilSure(read: () => void): void {
    for (let still: Watchpoints | undefined; ;) {
      try {
        return read()
      } catch (error) {
        if (!hasCode(error, 'CORRUPT') || still?.areUnchanged === true) throw error
        still = this.captureRoots()
      }
    }
  }

  /** Runs a search for damage in the roots or the log, until its result cannot be due to a writer. */
  findLastingDamage<T>(find: () => T[]): T[] {
    for (let still: Watchpoints | undefined; ;) {
      this.catchUp()
      const found = find()
      if (found.length === 0 || still?.areUnchanged === true) return found
      still = this.watch
    }
  }

  /** False if a writer got in the way. */
  private tryCatchingUp(): boolean {
    const { pages, backlog, log } = this.parts
    const { vault } = this

    // 1. Find the newest root, and pin it (S3).
    const sighting = this.watch?.areUnchanged === true ? undefined : this.sightRoots()
    const root = sighting?.root ?? pages.roots.durable
    const watch = sighting?.watch ?? (this.watch as Watchpoints)
    if (sighting !== undefined || !this.isLivePinned) {
      this.published = undefined
      this.pins.add([...flagsOfState(root.state), ...flagsOfLog(root.log)])
      if (!watch.areUnchanged) return false
    }
    if (sighting !== undefined) vault.reload()

    // 2. Copy the records that are new. If the generations do not fit the root, that is all of them.
    const isSameLog = this.watch !== undefined && sameBytes(root.log.id, log.plan.id)
    const fits = isSameLog && (sighting === undefined || backlog.fits(root.log, log.end))
    const goesOn = fits && log.isLastRecordIn(root.log)
    const from = goesOn ? log.end : root.log.start
    const image = new LogImage(vault, root.log, from.position, this.imageMemory)
    if (this.hasReadLog) image.loadRecords(this.isLivePinned ? 0 : LOOK_AHEAD_BYTES)
    else image.loadAll()

    // 3. A newer root may have given their room to other records meanwhile. And those after it wait for the next time.
    if (!watch.areUnchanged) {
      const { root: newer } = this.sightRoots()
      // While the next root is half written this is still the old one, whose end lies before commits that have
      // returned.
      const isNewer = newer.sequence > root.sequence && !areCopies([root, newer])
      if (!isNewer || !sameBytes(newer.log.id, root.log.id) || newer.log.start.position > from.position) return false
      image.cutAt(newer.log.end)
    }

    // 4. Take them on. If that fails halfway, the next try starts from nothing.
    this.watch = undefined
    if (sighting !== undefined || !goesOn) this.adopt(root, sighting?.hasBothCopies ?? false, goesOn)
    const replayed = backlog.replay(image, sighting === undefined && goesOn ? this.parts.head.current : root, from)
    log.follow(replayed)
    this.parts.head.set(replayed.head)
    this.watch = watch
    this.hasReadLog = true
    this.publish(true)
    return true
  }

  private adopt(root: Root, hasBothCopies: boolean, keepsGenerations: boolean): void {
    const { pages, backlog, merger, log } = this.parts
    const system = directoryIn(pages.state, SYSTEM)
    if (keepsGenerations) backlog.prepareFor(root.log, log.end)
    else backlog.clear()
    pages.follow(root, hasBothCopies)
    backlog.notePagesChanged()
    log.adopt(root.log, root.commit)
    merger.follow(root.log)
    this.rootsFollowed++
    if (!sameBytes(system, directoryIn(root.state, SYSTEM))) this.onSystemChange?.()
  }

  private sightRoots(): Sighting {
    const { vault } = this
    const records = ROOT_PAGES.map((page) => loadRootRecord(vault, page))
    const roots = ROOT_PAGES.map((page, index) => openRoot(vault, page, records[index]))
    // A page that is being written may have its last stamp already, so there all of it is watched.
    const expected = records.map((record, index) => (roots[index] ? record.subarray(0, STAMP_BYTES) : record))
    const root = chooseRoot(vault, roots)
    if (root.sequence + 1 < this.parts.pages.roots.durable.sequence) throw vault.overwritten()
    if ((root.format1?.listed.length ?? 0) + (root.format1?.pending.length ?? 0) > 0) {
      throw new PagesealError('LOCKED', 'An older release of pageseal is writing the file, and cannot share it')
    }
    return { root, hasBothCopies: areCopies(roots), watch: new Watchpoints(vault.device, this.rootOffsets, expected) }
  }

  private get rootOffsets(): number[] {
    return ROOT_PAGES.map((page) => this.vault.layout.pageOffset(page))
  }

  private captureRoots(): Watchpoints {
    return Watchpoints.capture(this.vault.device, this.rootOffsets, STAMP_BYTES)
  }

  /** Call it before a turn ends. Unless `isSaved`, the handle has what the medium lacks, and must read all anew. */
  noteOwnWrites(isSaved: boolean): void {
    const { roots } = this.parts.pages
    const hasNewRoot = roots.durable !== this.published?.root
    const { watch } = this
    this.watch = undefined
    this.publish(true)
    this.setTimer(PIN_MS)
    if (isSaved) this.watch = hasNewRoot || watch === undefined ? this.captureRoots() : watch
    this.hasReadLog = true
  }

  /** Shows the others what this handle reads (S2). */
  private publish(withLive: boolean): void {
    const { state, roots, pins } = this.parts.pages
    const { published } = this
    const isSame = published?.state === state && published.root === roots.durable && published.views === pins.added
    if (withLive && this.isLivePinned && isSame) return
    const live = withLive ? [...flagsOfState(state), ...flagsOfLog(roots.durable.log)] : []
    const held = pins.uncoveredViews.flatMap((view) => {
      const log = pins.logOf(view)
      return [...flagsOfState(view.state), ...(log === undefined ? [] : flagsOfLog(log))]
    })
    this.pins.set([...live, ...held])
    this.isLivePinned = withLive
    this.published = { state, root: roots.durable, views: pins.added }
  }

  private setTimer(delayMs: number): void {
    if (this.timer !== undefined && this.timer.delayMs <= delayMs) return
    this.timer?.cancel()
    this.timer = { delayMs, cancel: this.vault.environment.setTimer(() => this.unpinIdle(), delayMs) }
  }

  private unpinIdle(): void {
    this.timer = undefined
    this.published = undefined
    try {
      this.parts.backlog.pinReaders()
      this.publish(false)
    } catch (error) {
      this.vault.device.poison(error)
      return
    }
    if (!this.pins.isEmpty) this.setTimer(RECHECK_MS)
  }

  stop(): void {
    this.timer?.cancel()
  }
}
