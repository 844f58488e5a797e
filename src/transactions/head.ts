import { writeUint64 } from '../base/bytes.js'
import { type Environment, randomBytes } from '../scm/environment.js'

export const ID_BYTES = 16

/** What describes a commit, beside its pages. */
export interface Head {
  /** Counts transactions. */
  readonly commit: number
  /** A volume's size. */
  readonly sizeBytes: number
  /** Names the contents: it changes with the data and the rules, but not with snapshots or compaction. */
  readonly contentId: Uint8Array
  /** In an overlay: the `contentId` of its base. */
  readonly baseId: Uint8Array
}

/** The same for a snapshot or the base of an overlay. */
export type FrozenHead = Omit<Head, 'baseId'>

/** The head as of the last transaction that has ended, durable or not. */
export class LiveHead {
  private readonly environment: Environment
  private last: Head
  /** Transactions since `last`. They are only counted, so that a lazy put allocates nothing. */
  private advances: number = 0
  private idPrefix: Uint8Array | undefined

  constructor(environment: Environment, head: Head) {
    const { commit, sizeBytes, contentId, baseId } = head
    this.environment = environment
    this.last = { commit, sizeBytes, contentId, baseId }
  }

  get sizeBytes(): number {
    return this.last.sizeBytes
  }

  get current(): Head {
    if (this.advances > 0) this.set(this.numbered(this.last.commit + this.advances, {}))
    return this.last
  }

  /** The head of the next transaction. Unless `changes` say otherwise, it has the next number and a new content id. */
  next(changes: Partial<Head>): Head {
    return this.numbered(changes.commit ?? this.last.commit + this.advances + 1, changes)
  }

  set(head: Head): void {
    this.last = head
    this.advances = 0
  }

  /** The same as `set(next({}))`. */
  advance(): void {
    this.advances++
  }

  private numbered(commit: number, changes: Partial<Head>): Head {
    const { sizeBytes = this.last.sizeBytes, baseId = this.last.baseId, contentId = this.idOf(commit) } = changes
    return { commit, sizeBytes, contentId, baseId }
  }

  /** Two copies of a file can reach one commit number with different contents, so each open adds random bytes to it. */
  private idOf(commit: number): Uint8Array {
    this.idPrefix ??= randomBytes(this.environment, ID_BYTES)
    const id = this.idPrefix.slice()
    writeUint64(id, 8, commit)
    return id
  }
}
