// The report of `verify()`: the damaged pages of everything that a handle shows, and what each of them costs.
import { unlessDamaged } from '../base/errors.js'
import { HAS_EXPIRIES_MAP, RULES_MAP, SNAPSHOT_LIST_MAP } from '../pagemap/entry.js'
import type { FrozenView } from '../pagemap/frozen-view.js'
import type { Location } from '../pagemap/view.js'
import type { Contents } from '../transactions/buffer/contents.js'
import type { TransactionManager } from '../transactions/manager.js'
import { pace } from './pace.js'
import { type Subject, withSnapshotsPinned } from './subject.js'
import { type DamagedPage, hits, type Loss, Verifier } from './verify.js'

export interface Damage<Lost> {
  /** The page of the file; with `inBase`, of an overlay's base. */
  readonly page: number
  readonly inBase?: true
  /** Set if the live state does not use the page: the oldest snapshot that does. */
  readonly snapshot?: string
  /** What cannot be read. Empty if the page has a second copy, or holds only what `part` names. */
  readonly lost: readonly Lost[]
  /** With `structure` the page is authentic, but contradicts others: keys are out of order, or it has two owners. */
  readonly part: 'data' | 'spare copy' | 'rules' | 'snapshot list' | 'structure' | 'log'
}

/** A page that is authentic, and contradicts the structure around it. */
export interface Flaw<Lost> extends Location {
  readonly lost: Lost[]
}

/** Checks the states of one file. */
export interface StructureCheck<Lost> {
  /** Adds the flaws of one state to the list, and yields after each page. */
  check(contents: Contents<FrozenView>, flaws: Flaw<Lost>[]): Generator<void>
}

/** What verifying needs to know of the meaning of logical pages. */
export interface DamageModel<Lost> {
  /** The keys or byte ranges that are lost with some pages. */
  describe(contents: Contents, loss: Loss): Lost[]
  createStructureCheck?(): StructureCheck<Lost>
}

type Where = Pick<Damage<unknown>, 'inBase' | 'snapshot'>

export async function findDamage<Lost>(subject: Subject, model: DamageModel<Lost>): Promise<Damage<Lost>[]> {
  const { main, overlay } = subject
  const damaged: Damage<Lost>[] = []
  // If the list is damaged, the check of the live state finds its page.
  const snapshots = subject.hasSnapshots
    ? (unlessDamaged(() => main.file.pages.snapshotsIn(main.contents.view)) ?? [])
    : []
  await withSnapshotsPinned(main.file, snapshots, async (pinned) => {
    if (overlay !== undefined) await checkerFor(overlay.file, model, damaged)(overlay.contents, {})
    const check = checkerFor(main.file, model, damaged)
    await check(main.contents, overlay === undefined ? {} : { inBase: true })
    for (const [index, { name }] of snapshots.entries()) await check(pinned[index], { snapshot: name })
  })
  const { file } = overlay ?? main
  for (const page of file.access.findLasting(() => file.pages.roots.findDamaged()))
    damaged.push({ page, part: 'spare copy', lost: [] })
  for (const page of file.access.findLasting(() => file.findLogDamage())) damaged.push({ page, part: 'log', lost: [] })
  return withoutRepeatedFlaws(damaged)
}

/** Returns a function that checks one state of the file after another, and adds to `damaged`. */
function checkerFor<Lost>(
  file: TransactionManager,
  model: DamageModel<Lost>,
  damaged: Damage<Lost>[],
): (contents: Contents<FrozenView>, where: Where) => Promise<void> {
  const structure = model.createStructureCheck?.()
  let verifier: Verifier | undefined
  return async (contents, where) => {
    const { view } = contents
    const found: DamagedPage[] = []
    const flaws: Flaw<Lost>[] = []
    verifier ??= new Verifier(view.reader, file)
    await pace(verifier.check(view.state, found), file.vault)
    if (structure !== undefined) await pace(structure.check(contents, flaws), file.vault)
    for (const { page, loss, misplaced } of found) {
      const part = partOf(loss)
      const lost = part === 'data' ? model.describe(contents, loss as Loss) : []
      damaged.push({ page, ...where, part: misplaced ? 'structure' : part, lost })
    }
    for (const { page, inBase, lost } of flaws) {
      damaged.push({ page, ...where, ...(inBase && { inBase }), part: 'structure', lost })
    }
  }
}

function partOf(loss: Loss | undefined): Damage<unknown>['part'] {
  if (loss === undefined) return 'spare copy'
  if (hits(loss, RULES_MAP) || hits(loss, HAS_EXPIRIES_MAP)) return 'rules'
  return hits(loss, SNAPSHOT_LIST_MAP) ? 'snapshot list' : 'data'
}

/** Each state that has a page shows its flaw, and so may both checks. */
function withoutRepeatedFlaws<Lost>(damaged: Damage<Lost>[]): Damage<Lost>[] {
  const seen = new Set<string>()
  return damaged.filter(({ page, inBase, part }) => {
    if (part !== 'structure') return true
    const id = `${page} ${inBase}`
    const isNew = !seen.has(id)
    seen.add(id)
    return isNew
  })
}
