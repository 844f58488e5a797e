// An overlay is a second file whose maps have holes where the base shows through. It refers to the base by logical
// page and by content id, so the base may be compacted, copied or given another key meanwhile.
import { sameBytes } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import type { Settings } from '../file/options.js'
import { copyChanges } from '../pagemap/changes.js'
import { EMPTY_STATE } from '../pagemap/entry.js'
import type { FrozenView } from '../pagemap/frozen-view.js'
import type { Medium } from '../scm/media/medium.js'
import type { FrozenHead } from '../transactions/head.js'
import type { TransactionManager } from '../transactions/manager.js'
import { type OpenRequest, openTransactional } from '../transactions/open.js'
import type { Root } from '../transactions/root.js'

export interface OverlayBase {
  /** It must stay pinned for as long as the overlay uses it. */
  readonly view: FrozenView
  readonly head: FrozenHead
}

/** Opens the file of an overlay, or creates it. One that was made on other contents is refused. */
export function openOverlayFile(
  target: string | Medium,
  settings: Settings,
  { view, head }: OverlayBase,
  request: Pick<OpenRequest, 'content' | 'durability' | 'mirrorRule'>,
): Promise<TransactionManager> {
  const accept = ({ baseId }: Root): void => {
    if (sameBytes(baseId, head.contentId)) return
    const advice = 'Open it on the snapshot or file that it was made on, or delete it to start anew'
    throw new PagesealError('UNKNOWN_FORMAT', `The overlay belongs to another base, or its base has changed. ${advice}`)
  }
  const initial = { sizeBytes: head.sizeBytes, baseId: head.contentId }
  return openTransactional(target, settings, { ...request, base: view, initial, accept })
}

/** Drops every change, and records which base the overlay now belongs to. */
export function resetOverlay(overlay: TransactionManager, base: FrozenHead): void {
  const head = { baseId: base.contentId, sizeBytes: base.sizeBytes }
  overlay.run(() => overlay.replaceState(() => EMPTY_STATE), { metadata: true, onlyRemoves: true, head })
}

/** Applies every change to `target` in one transaction. That must still hold the contents of `base`. */
export function applyOverlay(overlay: TransactionManager, base: FrozenHead, target: TransactionManager): void {
  const { reader, state } = overlay.freeze()
  if (!sameBytes(target.head.contentId, base.contentId)) {
    throw new PagesealError(
      'PROTECTED',
      'The base has changed since the overlay was made; save the overlay with backup',
    )
  }
  const copyAll = (): void => {
    const steps = copyChanges(reader, EMPTY_STATE, state, target)
    while (!steps.next().done) continue
  }
  target.run(copyAll, { metadata: true, head: { sizeBytes: overlay.sizeBytes } })
}
