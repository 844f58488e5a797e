// An overlay is a second file whose maps have holes where the base shows through. It refers to the base by logical
// page, and names the base's contents and layout. So the base's pages may be moved, copied or given another key
// meanwhile.
//
// A base that cannot be written may have commits that are not in its pages. The overlay then starts with those as
// changes of its own. Merging them will give a store's keys other logical pages, so such an overlay copies all of it.
import { sameBytes } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import type { MapId } from '../base/numbers.js'
import type { Settings } from '../file/options.js'
import { changedMaps, copyChanges } from '../pagemap/changes.js'
import { directoryOf, EMPTY_STATE, leftoversMapOf, NO_ENTRY, SYSTEM } from '../pagemap/entry.js'
import type { FrozenView } from '../pagemap/frozen-view.js'
import type { BaseView, PageEditor } from '../pagemap/view.js'
import type { Medium } from '../scm/media/medium.js'
import type { Contents } from '../transactions/buffer/contents.js'
import { mapOf } from '../transactions/buffer/operation.js'
import { ANY_LAYOUT, type FrozenHead } from '../transactions/head.js'
import type { TransactionManager } from '../transactions/manager.js'
import { type OpenRequest, openTransactional } from '../transactions/open.js'
import type { Root } from '../transactions/root.js'

export interface OverlayBase {
  /** They must stay pinned for as long as the overlay uses them. */
  readonly contents: Contents<FrozenView>
  readonly head: FrozenHead
}

/** Gives `nothing` for the maps that hold no data, and throws for the others. */
function refusingData<T>(nothing: T): (map: MapId) => T {
  return (map) => {
    if (directoryOf(map) === SYSTEM || map === leftoversMapOf(directoryOf(map))) return nothing
    throw new PagesealError('CORRUPT', 'The overlay was opened without its base')
  }
}

/** For an overlay that is opened alone. Its data cannot be read, so a merge keeps what needs the base as leftovers. */
export const MISSING_BASE: BaseView = {
  frames: { bytes: Buffer.alloc(0), capacity: 0 },
  read: refusingData(-1),
  readInto: refusingData(false),
  pageLimit: refusingData(0),
  locate: refusingData(undefined),
}

/** Opens the file of an overlay, or creates it. One that was made on other contents is refused. */
export function openOverlayFile(
  target: string | Medium,
  settings: Settings,
  base: OverlayBase,
  request: Pick<OpenRequest, 'content' | 'durability' | 'model'>,
): Promise<TransactionManager> {
  const { contents, head } = base
  const accept = ({ baseId, baseLayoutId }: Root): void => {
    const hasLayout = contents.isMerged && (request.model.hasFixedLayout || baseLayoutId === head.layoutId)
    if (sameBytes(baseId, head.contentId) && (hasLayout || baseLayoutId === ANY_LAYOUT)) return
    const advice = 'Open it on the snapshot or file that it was made on, or delete it to start anew'
    throw new PagesealError('UNKNOWN_FORMAT', `The overlay belongs to another base, or its base has changed. ${advice}`)
  }
  const initial = { sizeBytes: head.sizeBytes, baseId: head.contentId, baseLayoutId: head.layoutId }
  const fill = contents.isMerged ? undefined : (overlay: TransactionManager) => resetOverlay(overlay, base)
  return openTransactional(target, settings, { ...request, base: contents.view, initial, accept, fill })
}

/** Drops every change, and records which base the overlay now belongs to. */
export function resetOverlay(overlay: TransactionManager, { contents, head }: OverlayBase): void {
  const body = (): void => {
    overlay.changePages((pages) => pages.replaceState(() => EMPTY_STATE))
    if (!contents.isMerged) takeOverOperations(overlay, contents)
  }
  const baseLayoutId = contents.isMerged ? head.layoutId : ANY_LAYOUT
  overlay.run(body, { kind: 'upkeep', head: { baseId: head.contentId, baseLayoutId, sizeBytes: head.sizeBytes } })
}

/**
 * Whether it copies a base that is not merged. An overlay in memory keeps that base's pages pinned for all its life.
 */
function copiesBase({ model, vault }: TransactionManager): boolean {
  return !model.hasFixedLayout && vault.device.kind !== 'memory'
}

function takeOverOperations(overlay: TransactionManager, contents: Contents<FrozenView>): void {
  const { model } = overlay
  const { reader, state } = contents.view
  const copyAll = (pages: PageEditor): void => {
    const maps = new Set([...changedMaps(reader, EMPTY_STATE, state)].map(({ index }) => index))
    for (const { bytes, at } of contents.operations()) for (const map of model.mapsOf(mapOf(bytes, at))) maps.add(map)
    pages.setTops(() => [...maps].map((map) => [map, NO_ENTRY]))
    runToEnd(copyChanges(reader, EMPTY_STATE, state, pages))
  }
  overlay.noteAddition()
  if (copiesBase(overlay)) overlay.changePages(copyAll)
  overlay.takeOver(contents)
}

function runToEnd(steps: Generator<void>): void {
  while (!steps.next().done) continue
}

/** Applies every change to `target` in one transaction. That must still hold the contents of `base`. */
export function applyOverlay(overlay: TransactionManager, base: FrozenHead, target: TransactionManager): void {
  const checkUnchanged = (): void => {
    const { contentId, layoutId } = target.head
    const hasAllPages = overlay.head.baseLayoutId === ANY_LAYOUT && copiesBase(overlay)
    const fits = target.model.hasFixedLayout || hasAllPages || layoutId === base.layoutId
    if (fits && sameBytes(contentId, base.contentId)) return
    const advice = 'save the overlay with backup'
    throw new PagesealError('PROTECTED', `The base has changed since the overlay was made; ${advice}`)
  }
  checkUnchanged()
  overlay.mergeAll()
  const { reader, state } = overlay.pages.viewOf()
  const copyAll = (pages: PageEditor): void => {
    // If the target had commits left to merge, that has just moved its keys.
    checkUnchanged()
    runToEnd(copyChanges(reader, EMPTY_STATE, state, pages))
  }
  target.run(() => target.changePages(copyAll), { head: { sizeBytes: overlay.sizeBytes } })
}
