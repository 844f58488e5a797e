// Changes and reads a volume or store through its public calls. Every name and value contains `MARKER`, so that a
// search of the medium finds any that leaks.
import { isZero } from '../../base/bytes.js'
import type { Overlay } from '../../handle/overlay.js'
import { START_TIME_MS } from '../../crash/simulation/environment.js'
import { NEVER } from '../../store/btree/node.js'
import type { Collection } from '../../store/collection.js'
import { keyCodec, valueCodec } from '../../store/encoding/codecs.js'
import type { Store } from '../../store/store.js'
import { Volume } from '../../volume/volume.js'
import { demand } from '../audit.js'
import type { Reach } from '../case.js'
import { MARKER } from '../plaintext.js'
import { keyOf, numberOf } from './keys.js'
import { type Contents, type Data, ITEM_BYTES, TICK_MS } from './model.js'
import type { Change, Edit, Life } from './script.js'

export type Subject = Store<Uint8Array> | Volume

/** The collections that scripts may move, and the one that they lock. A volume's rule covers its first byte. */
const MOVABLE = ['a', 'b']
const LOCKED = 'locked'
const ROLLED_BACK_VERSION = 9999
const TTL_MS: Record<Life, number> = { brief: TICK_MS / 10, lasting: 365 * 86_400_000 }
const ROLL_BACK = new Error('The script rolls this transaction back')

const withMarker = (name: string): string => `${MARKER}${name}`
const withoutMarker = (name: string): string => name.slice(MARKER.length)
const valueOf = (version: number, length: number): Buffer => Buffer.alloc(length, withMarker(`${version};`))
const itemsOf = (volume: Volume): number => (volume.size - 1) / ITEM_BYTES
export const sizeFor = (items: number): number => 1 + items * ITEM_BYTES

function collectionOf(store: Store<Uint8Array>, name: string): Collection<Uint8Array> {
  return name === '' ? store : store.collection(withMarker(name))
}

/** Called inside a nested transaction, once its edits are made. */
export type OnSavepoint = (savepoint: Extract<Edit, { edits: unknown }>) => void

function edit(subject: Subject, step: Edit, version: number, onSavepoint?: OnSavepoint): void {
  if ('edits' in step) {
    const body = (): void => {
      makeEdits(subject, step.edits, step.kind === 'nested' ? version : ROLLED_BACK_VERSION, onSavepoint)
      onSavepoint?.(step)
    }
    return step.kind === 'nested' ? subject.transaction(body) : rollBack(subject, body)
  }
  if (subject instanceof Volume) {
    if (step.kind === 'clear') return
    const bytes = step.kind === 'put' ? valueOf(version, ITEM_BYTES) : Buffer.alloc(ITEM_BYTES)
    return subject.write(sizeFor(step.key % itemsOf(subject)), bytes)
  }
  const collection = collectionOf(subject, step.collection)
  if (step.kind === 'clear') collection.clear(step.range && { gte: keyOf(step.range[0]), lt: keyOf(step.range[1]) })
  else if (step.kind === 'delete') collection.delete(keyOf(step.key))
  else collection.put(keyOf(step.key), valueOf(version, step.length), step.life && { ttlMs: TTL_MS[step.life] })
}

export function makeEdits(subject: Subject, edits: readonly Edit[], version: number, onSavepoint?: OnSavepoint): void {
  for (const step of edits) edit(subject, step, version, onSavepoint)
}

function rollBack(subject: Subject, body: () => void): void {
  try {
    subject.transaction(() => {
      body()
      throw ROLL_BACK
    })
  } catch (error) {
    if (error !== ROLL_BACK) throw error
  }
}

export function makeChange(subject: Subject, change: Change, version: number, onSavepoint?: OnSavepoint): void {
  switch (change.kind) {
    case 'commit':
      if (change.edits.length === 1) return edit(subject, change.edits[0], version, onSavepoint)
      return subject.transaction(() => makeEdits(subject, change.edits, version, onSavepoint))
    case 'abort':
      return rollBack(subject, () => makeEdits(subject, change.edits, ROLLED_BACK_VERSION, onSavepoint))
    case 'snapshot':
      return subject.snapshots.create(withMarker(change.name))
    case 'forget':
      return subject.snapshots.delete(withMarker(change.name))
    case 'revert':
      return subject.snapshots.revert(withMarker(change.name))
    case 'move': {
      const collection = collectionOf(subject as Store<Uint8Array>, change.collection)
      return collection.setRules({ versioned: !collection.rules.versioned })
    }
    case 'lock':
      if (subject instanceof Volume) return isLocked(subject) ? subject.unprotect(0, 1) : subject.protect(0, 1)
      return collectionOf(subject, LOCKED).setRules({ access: isLocked(subject) ? 'writable' : 'read-only' })
    case 'grow':
      return (subject as Volume).grow(sizeFor(itemsOf(subject as Volume) + 2))
    case 'reset':
      return (subject as Subject & Overlay).reset()
  }
}

/** Counts which way a range clear or an expiring put has gone, if a commit that has just returned was that alone. */
export function noteRoute(subject: Subject, change: Change, reach: Reach): void {
  if (change.kind !== 'commit' || change.edits.length !== 1) return
  const [only] = change.edits
  const note = (call: string): void => reach(`${call}: through the ${subject.stats().dirtyPages > 0 ? 'log' : 'pages'}`)
  if (only.kind === 'clear' && only.range !== undefined) note('range clear')
  if (only.kind === 'put' && only.life !== undefined) note('expiring put')
}

function isLocked(subject: Subject): boolean {
  if (subject instanceof Volume) return subject.protectedRanges.length > 0
  return collectionOf(subject, LOCKED).rules.access === 'read-only'
}

function nameValue(bytes: Uint8Array): string {
  const version = parseInt(withoutMarker(Buffer.from(bytes.subarray(0, 16)).toString('latin1')))
  demand(valueOf(version, bytes.length).equals(bytes), 'A value is not one that was written')
  return `${version}:${bytes.length}`
}

/** The entries of one collection, as `Data` has them. It reads them one at a time, with one iterator. */
export function* entriesOf(store: Store<Uint8Array>, name: string): Generator<[string, string]> {
  const codecs = [keyCodec<string>('utf8'), valueCodec<Uint8Array>('binary')] as const
  const collection = store.keyspace(name === '' ? null : withMarker(name), ...codecs)
  for (const [key, expiry, value] of collection.rangeWithExpiries({})) {
    const [entry, shown] = [`${name}/${numberOf(key)}`, nameValue(value)]
    if (expiry >= START_TIME_MS + TTL_MS.lasting) yield [entry, expiry === NEVER ? shown : `${shown}:lasting`]
  }
}

export function readData(subject: Subject): Data {
  const data: Record<string, string> = {}
  if (subject instanceof Volume) {
    for (let item = 0; item < itemsOf(subject); item++) {
      const bytes = subject.read(sizeFor(item), ITEM_BYTES)
      if (!isZero(bytes)) data[`/${item}`] = nameValue(bytes)
    }
    return data
  }
  for (const name of ['', ...subject.collections().map(withoutMarker)]) {
    for (const [key, value] of entriesOf(subject, name)) data[key] = value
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
    else snapshots[withoutMarker(name)] = data
  }
  const shared = { data: readData(subject), snapshots, checkpoints, locked: isLocked(subject) }
  if (subject instanceof Volume) return { ...shared, items: itemsOf(subject), unversioned: [] }
  return { ...shared, items: 0, unversioned: MOVABLE.filter((name) => !collectionOf(subject, name).rules.versioned) }
}
