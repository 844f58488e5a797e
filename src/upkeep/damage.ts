// Jobs that go over everything a handle shows, while writes go on.
import { unlessDamaged } from '../base/errors.js'
import { type Frozen, Session } from '../handle/connection.js'
import type { Flavour, Flaw } from '../handle/data-model.js'
import { stateAt } from '../history/checkpoints.js'
import { CATALOG_MAP, EMPTY_STATE, POLICY_MAP } from '../pagemap/entry.js'
import { FrozenView } from '../pagemap/reader.js'
import type { Shadow } from '../transactions/manager.js'
import { readCatalog, type SnapshotRecord } from '../transactions/snapshot-list.js'
import { pace } from './pace.js'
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
  readonly part: 'data' | 'spare copy' | 'rules' | 'snapshot list' | 'structure'
}

export interface Everything {
  /** The file's state, or for an overlay its base's. */
  readonly main: FrozenView
  readonly overlay: FrozenView | undefined
  readonly head: Frozen['head']
  /** Reads and pins the snapshots. Call it before the first `await`. */
  snapshots(): SnapshotRecord[]
}

/** Run it under `maintain`, which keeps compaction from moving the pages. */
export async function withEverything<T>(session: Session, job: (everything: Everything) => Promise<T>): Promise<T> {
  const { base, snapshot } = session
  const own = session.freeze()
  const { pins } = session.owner.shadow
  const held: FrozenView[] = base === undefined ? [] : [pins.pin(base.view.state)]
  const snapshots = (): SnapshotRecord[] => {
    const records = base === undefined && snapshot === undefined ? readCatalog(own.view) : []
    for (const record of records) held.push(pins.pin(stateAt(EMPTY_STATE, record)))
    return records
  }
  try {
    return await job({ main: held[0] ?? own.view, overlay: base && own.view, head: own.head, snapshots })
  } finally {
    Session.thaw(own)
    for (const view of held) pins.unpin(view)
  }
}

/** @internal */
export function findDamage<Lost>(session: Session, flavour: Flavour<unknown, unknown, Lost>): Promise<Damage<Lost>[]> {
  return withEverything(session, async ({ main, overlay, snapshots }) => {
    const damaged: Damage<Lost>[] = []
    const structureFlaws = new Set<string>()
    const reportFlaw = (flaw: Damage<Lost>): void => {
      // Each state that has the page shows its flaw, and so may both checks.
      const id = `${flaw.page} ${flaw.inBase}`
      if (!structureFlaws.has(id)) damaged.push(flaw)
      structureFlaws.add(id)
    }
    const checkerFor = ({ reader, space }: Shadow) => {
      const verifier = new Verifier(reader, space)
      const structure = flavour.createStructureCheck?.()
      const checkDevice = (): void => reader.vault.device.check()
      return async (view: FrozenView, where: Pick<Damage<Lost>, 'inBase' | 'snapshot'>): Promise<void> => {
        const found: DamagedPage[] = []
        const flaws: Flaw<Lost>[] = []
        await pace(verifier.check(view.state, found), checkDevice)
        if (structure !== undefined) await pace(structure.check(view, flaws), checkDevice)
        for (const { page, loss, misplaced } of found) {
          const part = partOf(loss)
          const lost = part === 'data' ? flavour.describe(view, loss as Loss) : []
          if (misplaced) reportFlaw({ page, ...where, part: 'structure', lost })
          else damaged.push({ page, ...where, part, lost })
        }
        for (const { page, inBase, lost } of flaws) {
          reportFlaw({ page, ...where, ...(inBase && { inBase }), part: 'structure', lost })
        }
      }
    }

    // If the list is damaged, the walk below finds the page.
    const records = unlessDamaged(snapshots) ?? []
    if (overlay !== undefined) await checkerFor(session.shadow)(overlay, {})
    const check = checkerFor(session.owner.shadow)
    await check(main, overlay === undefined ? {} : { inBase: true })
    for (const record of records) {
      await check(new FrozenView(main.reader, stateAt(EMPTY_STATE, record)), { snapshot: record.name })
    }
    for (const page of session.shadow.committer.damagedRoots()) damaged.push({ page, part: 'spare copy', lost: [] })
    return damaged
  })
}

function partOf(loss: Loss | undefined): Damage<unknown>['part'] {
  if (loss === undefined) return 'spare copy'
  return hits(loss, POLICY_MAP) ? 'rules' : hits(loss, CATALOG_MAP) ? 'snapshot list' : 'data'
}
