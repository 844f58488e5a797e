import type { FrozenView } from '../pagemap/frozen-view.js'
import type { View } from '../pagemap/view.js'
import type { LogPlan } from './log/plan.js'

/** The frozen states whose pages must not be reused. They are held weakly, so a dropped iterator lets go of its own. */
export class Pins {
  private readonly references: Set<WeakRef<FrozenView>> = new Set()
  private readonly referenceOf: WeakMap<View, WeakRef<FrozenView>> = new WeakMap()
  private readonly covered: WeakSet<View> = new WeakSet()
  private readonly logs: WeakMap<View, LogPlan> = new WeakMap()
  private addedCount: number = 0

  /** How many there have been. */
  get added(): number {
    return this.addedCount
  }

  add(view: FrozenView): FrozenView {
    this.addedCount++
    const reference = new WeakRef(view)
    this.references.add(reference)
    this.referenceOf.set(view, reference)
    return view
  }

  /** A view that is not pinned is ignored. */
  delete(view: View): void {
    const reference = this.referenceOf.get(view)
    if (reference !== undefined) this.references.delete(reference)
  }

  /**
   * Notes that a view is a snapshot in the list of another pinned state, so that other handles need not be told of it.
   */
  noteCovered(view: View): void {
    this.covered.add(view)
  }

  /** Notes that whoever has pinned a view may go on to read this log. */
  noteLog(view: View, plan: LogPlan): void {
    this.logs.set(view, plan)
  }

  logOf(view: View): LogPlan | undefined {
    return this.logs.get(view)
  }

  get uncoveredViews(): FrozenView[] {
    return this.views.filter((view) => !this.covered.has(view))
  }

  get views(): FrozenView[] {
    for (const reference of this.references) if (reference.deref() === undefined) this.references.delete(reference)
    return [...this.references].map((reference) => reference.deref() as FrozenView)
  }
}
