// Jobs that go over everything a handle shows, while writes go on.
import { unlessDamaged } from '../base/errors.js'
import { readCatalog, type SnapshotRecord } from './catalog.js'
import { CATALOG_MAP, EMPTY_STATE, POLICY_MAP } from './entry.js'
import { stateAt } from './history.js'
import { pace } from './pace.js'
import { FrozenView, type View } from './reader.js'
import { type Frozen, Session } from './session.js'
import { type DamagedPage, hits, type Loss, Verifier } from './verify.js'

export interface Damage<Lost> {
  /** The page of the file; with `inBase`, of an overlay's base. */
  readonly page: number
  readonly inBase?: true
  /** Set if the live state does not use the page: the oldest snapshot that does. */
  readonly snapshot?: string
  /** What cannot be read. Empty if the page has a second copy, or holds only what `part` names. */
  readonly lost: readonly Lost[]
  readonly part: 'data' | 'spare copy' | 'rules' | 'snapshot list'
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

export function findDamage<Lost>(
  session: Session,
  describe: (view: View, loss: Loss) => Lost[],
): Promise<Damage<Lost>[]> {
  return withEverything(session, async ({ main, overlay, snapshots }) => {
    const damaged: Damage<Lost>[] = []
    // If the list is damaged, the walk below finds the page.
    const records = unlessDamaged(snapshots) ?? []
    const check = async (verifier: Verifier, view: FrozenView, shown: View, where: object): Promise<void> => {
      const found: DamagedPage[] = []
      await pace(verifier.check(view.state, found), () => view.reader.vault.device.check())
      for (const { page, loss } of found) {
        const part = partOf(loss)
        damaged.push({ page, ...where, part, lost: part === 'data' ? describe(shown, loss as Loss) : [] })
      }
    }
    const verifier = new Verifier(main.reader)
    if (overlay !== undefined) await check(new Verifier(overlay.reader), overlay, overlay, {})
    await check(verifier, main, main, overlay === undefined ? {} : { inBase: true })
    for (const record of records) {
      const view = new FrozenView(main.reader, stateAt(EMPTY_STATE, record))
      await check(verifier, view, view, { snapshot: record.name })
    }
    for (const page of session.shadow.committer.damagedRoots()) damaged.push({ page, part: 'spare copy', lost: [] })
    return damaged
  })
}

function partOf(loss: Loss | undefined): Damage<unknown>['part'] {
  if (loss === undefined) return 'spare copy'
  return hits(loss, POLICY_MAP) ? 'rules' : hits(loss, CATALOG_MAP) ? 'snapshot list' : 'data'
}
