// The list of snapshots, as the file keeps it. A snapshot is a kept top of the versioned directory, and nothing more.
import { fromBase64, toBase64 } from '../base/bytes.js'
import { readDocument, writeDocument } from '../pagemap/document.js'
import {
  type Entry,
  NO_ENTRY,
  SNAPSHOT_LIST_MAP,
  type State,
  UNVERSIONED,
  VERSIONED,
  withDirectory,
} from '../pagemap/entry.js'
import type { PageEditor, View } from '../pagemap/view.js'
import type { FrozenHead } from './head.js'

export interface SnapshotRecord extends FrozenHead {
  readonly name: string
  readonly createdMs: number
  /** Made by the checkpoint timer, and subject to retention. */
  readonly automatic: boolean
  readonly top: Entry
}

/** Format 1 has no `layoutId`. */
type Stored = Omit<SnapshotRecord, 'contentId' | 'layoutId' | 'top'> & {
  contentId: string
  layoutId?: number
  top: string
}

/** Not a Buffer: entries are copied with `slice`, which on a Buffer gives a view. */
const fromText = (text: string): Uint8Array => new Uint8Array(fromBase64(text))

/** Oldest first. */
export function readSnapshotList(view: View): SnapshotRecord[] {
  const stored = readDocument<Stored[]>(view, SNAPSHOT_LIST_MAP) ?? []
  return stored.map((record) => ({
    layoutId: 0,
    ...record,
    contentId: fromText(record.contentId),
    top: fromText(record.top),
  }))
}

export function writeSnapshotList(pages: PageEditor, records: readonly SnapshotRecord[]): void {
  const stored = records.map((record): Stored => ({
    ...record,
    contentId: toBase64(record.contentId),
    top: toBase64(record.top),
  }))
  writeDocument(pages, SNAPSHOT_LIST_MAP, stored)
}

/** A state with a snapshot's data in place of its own. Its rules and its snapshot list stay. */
export function stateAt(state: State, { top }: SnapshotRecord): State {
  return withDirectory(withDirectory(state, VERSIONED, top), UNVERSIONED, NO_ENTRY)
}
