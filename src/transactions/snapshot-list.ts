// The list of snapshots. A snapshot is a kept top of the versioned directory, and nothing more.
import { fromBase64, toBase64 } from '../base/bytes.js'
import { readDocument, writeDocument } from '../pagemap/document.js'
import { CATALOG_MAP, type Entry } from '../pagemap/entry.js'
import type { View } from '../pagemap/reader.js'
import type { Workspace } from './working-set.js'

export interface SnapshotRecord {
  readonly name: string
  readonly createdMs: number
  readonly commit: number
  readonly sizeBytes: number
  /** Made by the checkpoint timer, and subject to retention. */
  readonly automatic: boolean
  readonly contentId: Uint8Array
  readonly top: Entry
}

type Stored = Omit<SnapshotRecord, 'contentId' | 'top'> & { contentId: string; top: string }

/** A copy, since a Buffer's `slice` is a view. */
const fromText = (text: string): Uint8Array => new Uint8Array(fromBase64(text))

/** Oldest first. */
export function readCatalog(view: View): SnapshotRecord[] {
  const stored = readDocument<Stored[]>(view, CATALOG_MAP) ?? []
  return stored.map((record) => ({ ...record, contentId: fromText(record.contentId), top: fromText(record.top) }))
}

export function writeCatalog(workspace: Workspace, records: readonly SnapshotRecord[]): void {
  const stored = records.map((record): Stored => ({
    ...record,
    contentId: toBase64(record.contentId),
    top: toBase64(record.top),
  }))
  writeDocument(workspace, CATALOG_MAP, stored)
}
