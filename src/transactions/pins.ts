import { PagesealError } from '../base/errors.js'
import type { State } from '../pagemap/entry.js'
import { FrozenView, type Reader, type View } from '../pagemap/reader.js'
import type { Workspace } from './working-set.js'

/** The state as it was when some iterators began. */
export class Moment {
  /** The live state for as long as nothing changes, then a pinned one; undefined if that could not be made. */
  view: View | undefined
  readers: number = 0

  constructor(view: View) {
    this.view = view
  }

  get current(): View {
    if (this.view !== undefined) return this.view
    throw new PagesealError('CLOSED', 'The transaction in which this iterator began has failed; start another')
  }
}

/** Frozen states whose pages must not be reused. They are held weakly, so an abandoned iterator lets go of its own. */
export class Pins {
  private readonly reader: Reader
  private readonly workspace: Workspace
  private readonly references: Set<WeakRef<FrozenView>> = new Set()
  private readonly referenceOf: WeakMap<View, WeakRef<FrozenView>> = new WeakMap()
  private present: Moment | undefined

  constructor(reader: Reader, workspace: Workspace) {
    this.reader = reader
    this.workspace = workspace
  }

  pin(state: State): FrozenView {
    const view = new FrozenView(this.reader, state)
    const reference = new WeakRef(view)
    this.references.add(reference)
    this.referenceOf.set(view, reference)
    return view
  }

  unpin(view: View): void {
    const reference = this.referenceOf.get(view)
    if (reference !== undefined) this.references.delete(reference)
  }

  get views(): FrozenView[] {
    for (const reference of this.references) if (reference.deref() === undefined) this.references.delete(reference)
    return [...this.references].map((reference) => reference.deref() as FrozenView)
  }

  /** Costs nothing unless something changes before `leave`. */
  enter(): Moment {
    this.present ??= new Moment(this.workspace)
    this.present.readers++
    return this.present
  }

  leave(moment: Moment): void {
    if (--moment.readers === 0 && moment.view !== undefined) this.unpin(moment.view)
  }

  /** Gives the iterators on the live state a frozen one. */
  beforeChange(): void {
    const { present } = this
    if (present === undefined) return
    if (present.readers > 0) present.view = this.pin(this.workspace.writeOut())
    this.present = undefined
  }

  /** The same for a change that cannot be refused. */
  beforeRollBack(): void {
    try {
      this.beforeChange()
    } catch {
      ;(this.present as Moment).view = undefined
      this.present = undefined
    }
  }
}
