import { AbstractSnapshot } from 'abstract-level'
import { levelError } from './level-errors.js'
import type { LevelView } from './level-view.js'

/** The declarations of abstract-level leave out this constructor's argument. */
const Base = AbstractSnapshot as new (options: object) => AbstractSnapshot

export class LevelSnapshot extends Base {
  readonly #source: LevelView
  readonly #view: LevelView

  constructor(options: object, source: LevelView) {
    // This may throw, so it comes before `super`, which registers the snapshot with the database.
    const view = source.freeze()
    super(options)
    this.#source = source
    this.#view = view
  }

  /** What a read with this `snapshot` option sees. */
  static viewOf(snapshot: unknown, live: LevelView): LevelView {
    if (snapshot === undefined || snapshot === null) return live
    if (snapshot instanceof LevelSnapshot && snapshot.#source === live) return snapshot.#view
    const reason = 'The snapshot is of another database, or from before this one was closed'
    throw levelError('LEVEL_SNAPSHOT_NOT_OPEN', new TypeError(reason))
  }

  async _close(): Promise<void> {
    await this.#view.store.close()
  }
}
