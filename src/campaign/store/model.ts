// The reference model: all that a caller can see of a volume or store, and what each change makes of it.
import { hash } from 'node:crypto'
import { keyOf } from './keys.js'
import type { Change, Edit, KeyRange, Script } from './script.js'

/**
 * Maps `collection/key` to `version:length`, from which the whole value follows, and `:lasting` for such an entry. It
 * leaves out brief entries, which no recovery sees. So putting one counts as a deletion.
 */
export type Data = Readonly<Record<string, string>>

export interface Contents {
  readonly data: Data
  /** How many items a volume has room for; zero in a store. */
  readonly items: number
  readonly snapshots: Readonly<Record<string, Data>>
  /** The checkpoints, oldest first; undefined without a policy. */
  readonly checkpoints: readonly { readonly createdMs: number; readonly data: Data }[] | undefined
  readonly unversioned: readonly string[]
  readonly locked: boolean
}

/** The timers all have this period, which is also the time that a reboot takes. */
export const TICK_MS: number = 1000
export const KEPT_CHECKPOINTS: number = 2
/** The campaign uses a volume as an array of items. Items straddle pages, so writing one changes two or three. */
export const ITEM_BYTES: number = 5000
const FIRST_ITEMS = 6

export function emptyContents({ subject }: Script): Contents {
  const items = subject === 'volume' ? FIRST_ITEMS : 0
  return { data: {}, items, snapshots: {}, checkpoints: undefined, unversioned: [], locked: false }
}

export function describe(contents: Contents | Data): string {
  const inOrder = (_: string, value: unknown): unknown =>
    typeof value === 'object' && !Array.isArray(value)
      ? Object.fromEntries(Object.entries(value as object).sort(([a], [b]) => (a < b ? -1 : 1)))
      : value
  return JSON.stringify(contents, inOrder)
}

export function digestOf(contents: Contents): string {
  return hash('sha1', describe(contents), 'hex').slice(0, 12)
}

function without<T>(table: Readonly<Record<string, T>>, isDropped: (name: string) => boolean): Record<string, T> {
  return Object.fromEntries(Object.entries(table).filter(([name]) => !isDropped(name)))
}

function withoutCollections(data: Data, collections: readonly string[]): Data {
  return without(data, (name) => collections.includes(name.split('/')[0]))
}

function withoutRange(data: Data, collection: string, [gte, lt]: KeyRange): Data {
  return without(data, (name) => {
    const [owner, number] = name.split('/')
    const key = keyOf(Number(number))
    return owner === collection && keyOf(gte) <= key && key < keyOf(lt)
  })
}

/** The edits that take effect, with the nested transactions opened out. */
export function keptEdits(edits: readonly Edit[]): Exclude<Edit, { edits: unknown }>[] {
  return edits.flatMap((edit) => ('edits' in edit ? keptEdits(edit.kind === 'nested' ? edit.edits : []) : [edit]))
}

export function afterEdits(contents: Contents, edits: readonly Edit[], version: number): Contents {
  const { items } = contents
  let data: Record<string, string> = { ...contents.data }
  for (const edit of keptEdits(edits)) {
    if (edit.kind === 'clear') {
      if (edit.range !== undefined) data = withoutRange(data, edit.collection, edit.range)
      else if (items === 0) data = withoutCollections(data, [edit.collection])
      continue
    }
    const name = items > 0 ? `/${edit.key % items}` : `${edit.collection}/${edit.key}`
    if (edit.kind === 'delete' || edit.life === 'brief') delete data[name]
    else data[name] = `${version}:${items > 0 ? ITEM_BYTES : edit.length}${edit.life === undefined ? '' : ':lasting'}`
  }
  return { ...contents, data }
}

/** `base` is the contents of an overlay's base, to which a reset goes back. */
export function afterChange(contents: Contents, change: Change, version: number, base: Contents): Contents {
  const { data, snapshots, unversioned } = contents
  switch (change.kind) {
    case 'commit':
      return afterEdits(contents, change.edits, version)
    case 'abort':
      return contents
    case 'snapshot':
      return { ...contents, snapshots: { ...snapshots, [change.name]: withoutCollections(data, unversioned) } }
    case 'forget':
      return { ...contents, snapshots: without(snapshots, (name) => name === change.name) }
    case 'revert':
      return { ...contents, data: withoutCollections(snapshots[change.name], unversioned) }
    case 'move': {
      const others = unversioned.filter((name) => name !== change.collection)
      const next = others.length < unversioned.length ? others : [...others, change.collection].sort()
      return { ...contents, unversioned: next }
    }
    case 'lock':
      return { ...contents, locked: !contents.locked }
    case 'grow':
      return { ...contents, items: contents.items + 2 }
    case 'reset':
      return base
  }
}

/** Adds the checkpoint that is due, if any. It takes equal data to mean no write, so the script must only put. */
export function afterCheckpoint(contents: Contents, nowMs: number): Contents {
  const { checkpoints, data } = contents
  if (checkpoints === undefined) return contents
  const last = checkpoints.at(-1) ?? { createdMs: -Infinity, data: {} }
  if (nowMs - last.createdMs < TICK_MS || digestOf({ ...contents, data: last.data }) === digestOf(contents))
    return contents
  return { ...contents, checkpoints: [...checkpoints, { createdMs: nowMs, data }].slice(-KEPT_CHECKPOINTS) }
}
