import type { Schedule } from '../../crash/simulation/interleave.js'
import type { Mode } from '../../scm/layout.js'

/** What any thread may do. Ranges wrap around and are cut to the region, so that a step fits every size. */
export type Access =
  | { readonly kind: 'write' | 'withPages' | 'read'; readonly offset: number; readonly length: number }
  /** `sweep` is one round of the timer; `idle` waits until the timer must have sealed everything. */
  | { readonly kind: 'persist' | 'seal' | 'sweep' | 'idle' }

export type Step =
  | Access
  | { readonly kind: 'grow'; readonly bytes: number }
  /** Two threads. Lane 0 has the even pairs of pages and lane 1 the odd, so that they share bytes of the bitmap. */
  | { readonly kind: 'lanes'; readonly lanes: readonly (readonly Access[])[]; readonly schedule: Schedule }
  /** `remove` takes the last keyslot added; `restore` closes the region and goes back to the last `backup`. */
  | { readonly kind: 'reopen' | 'add' | 'change' | 'remove' | 'backup' | 'restore' }
  /** A sealed region does `meanwhile` after the first batch. */
  | { readonly kind: 'rotate'; readonly meanwhile: readonly Access[] }

/** The life of one region, as plain data. */
export interface Script {
  readonly mode: Mode
  readonly sizeBytes: number
  readonly runPages: number
  /** At least 2, and with lanes at least 8. */
  readonly plaintextPages: number
  /** The workload creates the region. Otherwise it finds one that was written and closed. */
  readonly creates: boolean
  /** The workload opens the region, does these and closes it. */
  readonly steps: readonly Step[]
  /** What each recovery goes on to do before it closes the region. */
  readonly afterwards: readonly Step[]
  /** Each image is opened read-only before it is recovered. */
  readonly previews: boolean
}
