// Copies what can be read of a damaged store. Leaves are found through the page map, whose nodes have mirrors, and
// not through the tree, so a damaged branch loses no key.
import { hasCode } from '../base/errors.js'
import type { MapId } from '../base/numbers.js'
import { type OpenOptions, parseOptions } from '../file/options.js'
import { readRules, writeRules } from '../history/rules.js'
import { changedMaps, differences } from '../pagemap/changes.js'
import { directoryOf, EMPTY_STATE, MAPS_PER_DIRECTORY, NO_ENTRY, SYSTEM } from '../pagemap/entry.js'
import type { FrozenView } from '../pagemap/frozen-view.js'
import { randomBytes } from '../scm/environment.js'
import { checkTarget, type Target } from '../scm/media/open-device.js'
import { ID_BYTES } from '../transactions/head.js'
import type { TransactionManager } from '../transactions/manager.js'
import { openTransactional } from '../transactions/open.js'
import { createCopy } from '../upkeep/backup.js'
import { pace } from '../upkeep/pace.js'
import { eachLeafCell } from './btree/leaves.js'
import { keyOf } from './btree/node.js'
import { readValue, type Tree, treeAt } from './btree/tree.js'
import { Collections, isName, numberIn, OWN_KEYS } from './collections.js'
import { STORED_VALUES } from './encoding/codecs.js'
import { STORE_MIRRORS } from './mirrors.js'

export interface SalvageReport {
  keysCopied: number
  /** Pages of the index or the rules that could not be read. Those that were leaves took their keys with them. */
  pagesLost: number
  /** Keys whose long values could not be read. */
  valuesLost: number
  /** The names given to collections whose own were lost. */
  renamed: string[]
}

/** Writes a new store with the same keyslots and the live state's keys. Snapshots are not copied. */
export async function salvageStore(source: Target, target: Target, options: OpenOptions): Promise<SalvageReport> {
  const [from, to] = [checkTarget(source), checkTarget(target)]
  const settings = parseOptions({ ...options, readOnly: true }, [])
  const damaged = await openTransactional(from, settings, {
    content: 'store',
    durability: 'sync',
    initial: undefined,
    acceptTruncated: true,
    mirrorRule: STORE_MIRRORS,
  })
  const report: SalvageReport = { keysCopied: 0, pagesLost: 0, valuesLost: 0, renamed: [] }
  try {
    const { vault } = damaged
    const head = { commit: damaged.head.commit, sizeBytes: 0, contentId: randomBytes(vault.environment, ID_BYTES) }
    await createCopy(damaged, to, head, (copy) => pace(copyKeys(damaged.freeze(), copy, report), vault))
    return report
  } finally {
    damaged.release()
    damaged.vault.release()
  }
}

function* copyKeys(source: FrozenView, copy: TransactionManager, report: SalvageReport): Generator<void> {
  const { reader } = source
  const collections = new Collections(copy)
  const onDamage = (): void => {
    report.pagesLost++
  }
  const names = new Map<MapId, string>()
  const attempt = (step: () => void, onLoss: () => void): void => {
    try {
      step()
    } catch (error) {
      if (!hasCode(error, 'CORRUPT')) throw error
      onLoss()
    }
  }
  const targetFor = (tree: Tree): Tree => {
    if (tree.nodes === OWN_KEYS.nodes) return OWN_KEYS
    let name = names.get(tree.nodes)
    if (name === undefined) {
      const taken = new Set(names.values())
      name = `lost+found-${tree.nodes}`
      while (taken.has(name)) name += '+'
      report.renamed.push(name)
    }
    return collections.create(name, directoryOf(tree.nodes))
  }

  for (const { index: map, after: top } of changedMaps(reader, EMPTY_STATE, source.state, onDamage)) {
    const directory = directoryOf(map)
    if (directory === SYSTEM || map % 2 === 1) continue
    const number = (map % MAPS_PER_DIRECTORY) / 2
    const tree = treeAt(directory, number)
    let target: Tree | undefined
    const noteName = (bytes: Buffer, cell: number): void => {
      const key = keyOf(bytes, cell) as Buffer
      if (isName(key)) names.set(treeAt(directory, numberIn(bytes, cell)).nodes, key.toString())
    }
    const copyKey = (bytes: Buffer, cell: number): void => {
      const key = keyOf(bytes, cell)
      const value = readValue(source, tree, bytes, cell, STORED_VALUES)
      target ??= targetFor(tree)
      collections.editor.put(target, key, key.length, value)
      value.bytes.fill(0)
      report.keysCopied++
    }
    const tryKey = (bytes: Buffer, cell: number): void =>
      attempt(
        () => copyKey(bytes, cell),
        () => report.valuesLost++,
      )
    for (const { after } of differences(reader, NO_ENTRY, top, onDamage)) {
      eachLeafCell(reader, after, number === 0 ? noteName : tryKey, onDamage)
      yield
    }
  }
  attempt(() => writeRules(copy, readRules(source)), onDamage)
  collections.editor.wipe()
}
