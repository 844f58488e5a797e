// Copies what can be read of a damaged store. Leaves are found through the page map, whose nodes have mirrors, and
// not through the tree, so a damaged branch loses no key. The commits in the log follow, but for damaged ones.
import { asBuffer, readUint32 } from '../base/bytes.js'
import { unlessDamaged } from '../base/errors.js'
import type { MapId } from '../base/numbers.js'
import { type OpenOptions, parseOptions } from '../file/options.js'
import { readRules, writeRules } from '../history/rules.js'
import { changedMaps, differences } from '../pagemap/changes.js'
import { directoryOf, EMPTY_STATE, type Entry, MAPS_PER_DIRECTORY, NO_ENTRY, SYSTEM } from '../pagemap/entry.js'
import type { FrozenView } from '../pagemap/frozen-view.js'
import { randomBytes } from '../scm/environment.js'
import { checkTarget, type Target } from '../scm/media/open-device.js'
import { Contents, IN_PAGES } from '../transactions/buffer/contents.js'
import { ALL_KEYS, OperationCursor } from '../transactions/buffer/cursor.js'
import { expiryOfPut, isPut, keyOperand, mapOf } from '../transactions/buffer/operation.js'
import { NONE } from '../transactions/buffer/write-buffer.js'
import { ID_BYTES } from '../transactions/head.js'
import type { TransactionManager } from '../transactions/manager.js'
import { openTransactional } from '../transactions/open.js'
import { createCopy } from '../upkeep/backup.js'
import { pace } from '../upkeep/pace.js'
import { eachLeafCell } from './btree/leaves.js'
import { readKey } from './btree/long-keys.js'
import { expiryOf, NEVER } from './btree/node.js'
import { readValue } from './btree/references.js'
import { type Tree, treeAt, treeOf } from './btree/tree.js'
import { Collections, isName, OWN_KEYS } from './collections.js'
import { type Encoded, STORED_VALUES } from './encoding/codecs.js'
import { Scratch } from './encoding/output.js'
import { readPut } from './entries.js'
import { STORE_MODEL } from './page-model.js'
import { setHasExpiries } from './purger.js'
import { addPut } from './writes.js'

export interface SalvageReport {
  keysCopied: number
  /**
   * Pages of the index, the log or the rules that could not be read. Leaves took keys with them, and the log commits.
   */
  pagesLost: number
  /** Entries whose long values or long keys could not be read. */
  valuesLost: number
  /** The names given to collections whose own were lost. */
  renamed: string[]
}

/** Writes a new store with the same keyslots and the live state's keys. Snapshots are not copied. */
export async function salvageStore(source: Target, target: Target, options: OpenOptions): Promise<SalvageReport> {
  const [from, to] = [checkTarget(source), checkTarget(target)]
  const settings = parseOptions({ ...options, readOnly: true }, [])
  const report: SalvageReport = { keysCopied: 0, pagesLost: 0, valuesLost: 0, renamed: [] }
  const damaged = await openTransactional(from, settings, {
    content: 'store',
    durability: 'sync',
    initial: undefined,
    acceptTruncated: true,
    model: STORE_MODEL,
    onLogDamage: () => report.pagesLost++,
  })
  try {
    const { vault } = damaged
    const head = {
      commit: damaged.head.commit,
      sizeBytes: 0,
      layoutId: 0,
      contentId: randomBytes(vault.environment, ID_BYTES),
    }
    const { contents } = damaged.pin(damaged.contents)
    await createCopy(damaged, to, head, (copy) => pace(new Salvage(contents, copy, report).run(), vault))
    return report
  } finally {
    damaged.release()
    damaged.vault.release()
  }
}

/** Gets an entry that still counts. Its value is read only if it is asked for. */
type Visit = (key: Uint8Array, value: () => Encoded, expiry: number) => void

class Salvage {
  private readonly source: Contents<FrozenView>
  private readonly copy: TransactionManager
  private readonly report: SalvageReport
  /** By the map of a tree's nodes. */
  private readonly names: Map<MapId, string> = new Map()
  private readonly scratch: Scratch = new Scratch()
  private hasExpiries: boolean = false

  constructor({ view, layers, unreadable }: Contents<FrozenView>, copy: TransactionManager, report: SalvageReport) {
    this.source = new Contents(view, layers)
    this.copy = copy
    this.report = report
    report.pagesLost += unreadable.filter((error) => error !== undefined).length
  }

  /** Yields after each leaf, and after each operation. */
  *run(): Generator<void> {
    const { source, copy } = this
    const { reader, state } = source.view
    const tops = new Map<MapId, Entry>()
    for (const { bytes, at } of source.operations()) tops.set(mapOf(bytes, at), NO_ENTRY)
    for (const { index, after } of changedMaps(reader, EMPTY_STATE, state, this.onDamage)) tops.set(index, after)
    // In this order a directory's names come before its other trees.
    for (const [map, top] of [...tops].sort(([a], [b]) => a - b)) {
      if (directoryOf(map) === SYSTEM || map % 2 === 1) continue
      const tree = treeOf(map)
      yield* this.eachEntry(tree, top, map % MAPS_PER_DIRECTORY === 0 ? this.nameReader(tree) : this.copier(tree))
    }
    if (this.hasExpiries) copy.run(() => setHasExpiries(copy))
    const rules = this.attempt(() => readRules(source.view), this.onDamage)
    if (rules !== undefined) copy.run(() => copy.changePages((pages) => writeRules(pages, rules)))
  }

  private readonly onDamage = (): void => {
    this.report.pagesLost++
  }

  private attempt<T>(read: () => T, onLoss: () => void): T | undefined {
    const result = unlessDamaged(read)
    if (result === undefined) onLoss()
    return result
  }

  private *eachEntry(tree: Tree, top: Entry, visit: Visit): Generator<void> {
    const { source, copy } = this
    const { view } = source
    const cursor = new OperationCursor(source, tree.nodes, ALL_KEYS, false)
    const visitCell = (bytes: Buffer, cell: number): void => {
      const key = this.attempt(
        () => readKey(view, tree, bytes, cell),
        () => this.report.valuesLost++,
      )
      if (key !== undefined && source.find(tree.nodes, key, 0, key.length) === IN_PAGES) {
        visit(key, () => readValue(view, tree, bytes, cell, STORED_VALUES), expiryOf(bytes, cell))
      }
      key?.fill(0)
    }
    for (const { after } of differences(view.reader, NO_ENTRY, cursor.hidesPages ? NO_ENTRY : top, this.onDamage)) {
      copy.run(() => eachLeafCell(view.reader, after, visitCell, this.onDamage))
      yield
    }
    for (; cursor.at !== NONE; cursor.advance()) {
      const { bytes, at } = cursor
      if (isPut(bytes, at))
        copy.run(() =>
          visit(keyOperand(bytes, at).bytes, () => readPut(bytes, at, STORED_VALUES), expiryOfPut(bytes, at)),
        )
      yield
    }
  }

  private nameReader(names: Tree): Visit {
    return (key, value) => {
      if (!isName(key)) return
      const tree = treeAt(directoryOf(names.nodes), readUint32(value().bytes, 0))
      this.names.set(tree.nodes, asBuffer(key).toString())
    }
  }

  private copier(tree: Tree): Visit {
    const { copy, report } = this
    let target: Tree | undefined
    return (key, read, expiry) => {
      const value = this.attempt(read, () => report.valuesLost++)
      if (value === undefined) return
      target ??= this.targetFor(tree)
      addPut(copy, this.scratch, target, { bytes: key, length: key.length }, value, expiry)
      this.hasExpiries ||= expiry !== NEVER
      value.bytes.fill(0)
      report.keysCopied++
    }
  }

  private targetFor(tree: Tree): Tree {
    if (tree.nodes === OWN_KEYS.nodes) return OWN_KEYS
    let name = this.names.get(tree.nodes)
    if (name === undefined) {
      const taken = new Set(this.names.values())
      name = `lost+found-${tree.nodes}`
      while (taken.has(name)) name += '+'
      this.report.renamed.push(name)
    }
    return new Collections(this.copy).create(name, directoryOf(tree.nodes))
  }
}
