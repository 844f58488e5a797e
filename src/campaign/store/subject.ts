// Changes and reads a volume or store through its public calls. Every name and value carries the marker.
import { isZero } from '../../base/bytes.js'
import type { Overlay } from '../../handle/overlay.js'
import type { Collection } from '../../store/collection.js'
import type { Store } from '../../store/store.js'
import { Volume } from '../../volume/volume.js'
import { demand } from '../region/audit.js'
import { MARKER } from '../region/content.js'
import { type Contents, type Data, SLOT_BYTES } from './contents.js'
import type { Change, Edit } from './script.js'

export type Subject = Store<Uint8Array> | Volume

/** The collections that scripts may move, and the one that they lock. A volume's rule covers its first byte. */
const MOVABLE = ['a', 'b']
const LOCKED = 'locked'
const ROLLED_BACK_VERSION = 9999
const ROLL_BACK = new Error('The script rolls this transaction back')

const marked = (name: string | number): string => `${MARKER}${name}`
const unmarked = (name: string): string => name.slice(MARKER.length)
const valueOf = (version: number, length: number): Buffer => Buffer.alloc(length, marked(`${version};`))
const slotsOf = (volume: Volume): number => (volume.size - 1) / SLOT_BYTES
export const sizeFor = (slots: number): number => 1 + slots * SLOT_BYTES

function collectionOf(store: Store<Uint8Array>, name: string): Collection<Uint8Array> {
  return name === '' ? store : store.collection(marked(name))
}

function edit(subject: Subject, step: Edit, version: number): void {
  if (step.kind === 'rollback') return rollBack(subject, step.edits)
  if (subject instanceof Volume) {
    if (step.kind === 'clear') return
    const bytes = step.kind === 'put' ? valueOf(version, SLOT_BYTES) : Buffer.alloc(SLOT_BYTES)
    return subject.write(sizeFor(step.key % slotsOf(subject)), bytes)
  }
  const collection = collectionOf(subject, step.collection)
  if (step.kind === 'put') collection.put(marked(step.key), valueOf(version, step.length))
  else if (step.kind === 'delete') collection.delete(marked(step.key))
  else collection.clear()
}

function rollBack(subject: Subject, edits: readonly Edit[]): void {
  try {
    subject.transaction(() => {
      for (const step of edits) edit(subject, step, ROLLED_BACK_VERSION)
      throw ROLL_BACK
    })
  } catch (error) {
    if (error !== ROLL_BACK) throw error
  }
}

export function makeChange(subject: Subject, change: Change, version: number): void {
  switch (change.kind) {
    case 'commit':
      if (change.edits.length === 1) return edit(subject, change.edits[0], version)
      return subject.transaction(() => change.edits.forEach((step) => edit(subject, step, version)))
    case 'abort':
      return rollBack(subject, change.edits)
    case 'snapshot':
      return subject.snapshots.create(marked(change.name))
    case 'forget':
      return subject.snapshots.delete(marked(change.name))
    case 'revert':
      return subject.snapshots.revert(marked(change.name))
    case 'move': {
      const collection = collectionOf(subject as Store<Uint8Array>, change.collection)
      return collection.setRules({ versioned: !collection.rules.versioned })
    }
    case 'lock':
      if (subject instanceof Volume) return isLocked(subject) ? subject.unprotect(0, 1) : subject.protect(0, 1)
      return collectionOf(subject, LOCKED).setRules({ access: isLocked(subject) ? 'writable' : 'read-only' })
    case 'grow':
      return (subject as Volume).grow(sizeFor(slotsOf(subject as Volume) + 2))
    case 'reset':
      return (subject as Subject & Overlay).reset()
  }
}

function isLocked(subject: Subject): boolean {
  if (subject instanceof Volume) return subject.protectedRanges.length > 0
  return collectionOf(subject, LOCKED).rules.access === 'read-only'
}

function nameValue(bytes: Uint8Array): string {
  const version = parseInt(unmarked(Buffer.from(bytes.subarray(0, 16)).toString('latin1')))
  demand(valueOf(version, bytes.length).equals(bytes), 'A value is not one that was written')
  return `${version}:${bytes.length}`
}

function readData(subject: Subject): Data {
  const data: Record<string, string> = {}
  if (subject instanceof Volume) {
    for (let slot = 0; slot < slotsOf(subject); slot++) {
      const bytes = subject.read(sizeFor(slot), SLOT_BYTES)
      if (!isZero(bytes)) data[`/${slot}`] = nameValue(bytes)
    }
    return data
  }
  for (const name of ['', ...subject.collections().map(unmarked)]) {
    for (const [key, value] of collectionOf(subject, name).range()) data[`${name}/${unmarked(key)}`] = nameValue(value)
  }
  return data
}

export async function readContents(subject: Subject): Promise<Contents> {
  const snapshots: Record<string, Data> = {}
  const checkpoints = subject.snapshots.checkpoints && ([] as { createdMs: number; data: Data }[])
  for (const { name, automatic, createdAt } of 'reset' in subject ? [] : subject.snapshots.list()) {
    const snapshot = subject.snapshots.open(name)
    const data = readData(snapshot)
    await snapshot.close()
    if (automatic) checkpoints!.push({ createdMs: createdAt.getTime(), data })
    else snapshots[unmarked(name)] = data
  }
  const shared = { data: readData(subject), snapshots, checkpoints, locked: isLocked(subject) }
  if (subject instanceof Volume) return { ...shared, slots: slotsOf(subject), unversioned: [] }
  return { ...shared, slots: 0, unversioned: MOVABLE.filter((name) => !collectionOf(subject, name).rules.versioned) }
}
