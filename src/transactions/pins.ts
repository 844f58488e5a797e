import { PagesealError } from '../base/errors.js'
import type { FrozenView } from '../pagemap/frozen-view.js'
import type { View } from '../pagemap/view.js'

/** The frozen states whose pages must not be reused. They are held weakly, so a dropped iterator lets go of its own. */
export class Pins {
  private readonly references: Set<WeakRef<FrozenView>> = new Set()
  private readonly referenceOf: WeakMap<View, WeakRef<FrozenView>> = new WeakMap()

  add(view: FrozenView): FrozenView {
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

  get views(): FrozenView[] {
    for (const reference of this.references) if (reference.deref() === undefined) this.references.delete(reference)
    return [...this.references].map((reference) => reference.deref() as FrozenView)
  }
}

/**
 * What the iterators that began between two changes read. At first that is the live state, which costs nothing. If they
 * are still running at the next change, they are moved to a pinned copy of it.
 */
export class ReadPoint {
  private readonly pins: Pins
  private current: View | undefined
  private readers: number = 0

  constructor(pins: Pins, live: View) {
    this.pins = pins
    this.current = live
  }

  get isInUse(): boolean {
    return this.readers > 0
  }

  get view(): View {
    if (this.current !== undefined) return this.current
    throw new PagesealError('CLOSED', 'The transaction in which this iterator began has failed; start another')
  }

  enter(): void {
    this.readers++
  }

  leave(): void {
    this.readers--
    if (this.readers === 0 && this.current !== undefined) this.pins.delete(this.current)
  }

  /** Undefined means that the state could not be written out, and its readers fail. */
  moveTo(view: FrozenView | undefined): void {
    this.current = view && this.pins.add(view)
  }
}
