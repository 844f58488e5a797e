// Copies what can be read of a damaged store. Leaves are found through the page map, whose nodes have mirrors, and
// not through the tree, so a damaged branch loses no key.
import { unlessDamaged } from '../base/errors.js'
import { type OpenOptions, parseOptions } from '../file/options.js'
import { changedMaps, differences } from '../pagemap/changes.js'
import { readDocument, writeDocument } from '../pagemap/document.js'
import { directoryOf, EMPTY_STATE, MAPS_PER_DIRECTORY, NO_ENTRY, POLICY_MAP, SYSTEM } from '../pagemap/entry.js'
import { randomBytes } from '../scm/environment.js'
import { checkTarget, type Target } from '../scm/media/open-device.js'
import type { Shadow } from '../transactions/manager.js'
import { openShadow } from '../transactions/open.js'
import { ID_BYTES } from '../transactions/root.js'
import { createCopy } from '../upkeep/backup.js'
import { pace } from '../upkeep/pace.js'
import { eachLeafCell } from './btree/leaves.js'
import { keyOf } from './btree/node.js'
import { readValue, type Tree, treeAt } from './btree/tree.js'
import { Collections, isName, numberIn, OWN_KEYS } from './collections.js'
import { STORED_VALUES } from './encoding/codecs.js'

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
  const shadow = await openShadow(from, settings, {
    content: 'store',
    durability: 'sync',
    initial: undefined,
    acceptTruncated: true,
  })
  const report: SalvageReport = { keysCopied: 0, pagesLost: 0, valuesLost: 0, renamed: [] }
  try {
    const { vault, commit } = shadow
    const head = { commit, sizeBytes: 0, contentId: randomBytes(vault.environment, ID_BYTES) }
    await createCopy(vault, to, head, (copy) => pace(copyKeys(shadow, copy, report), () => vault.device.check()))
    return report
  } finally {
    shadow.release()
    shadow.vault.release()
  }
}

function* copyKeys({ reader, workspace }: Shadow, copy: Shadow, report: SalvageReport): Generator<void> {
  const collections = new Collections(copy.workspace, copy.reader)
  const onDamage = (): void => void report.pagesLost++
  const names = new Map<number, string>()
  const attempt = (step: () => void, onLoss: () => void): void => {
    if (!unlessDamaged(() => (step(), true))) onLoss()
  }
  const targetFor = (tree: Tree): Tree => {
    if (tree.nodes === OWN_KEYS.nodes) return OWN_KEYS
    let name = names.get(tree.nodes)
    if (name === undefined) {
      const taken = new Set(names.values())
      for (name = `lost+found-${tree.nodes}`; taken.has(name);) name += '+'
      report.renamed.push(name)
    }
    return collections.create(name, directoryOf(tree.nodes))
  }

  for (const { index: map, after: top } of changedMaps(reader, EMPTY_STATE, workspace.state, onDamage)) {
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
      const value = readValue(workspace, tree, bytes, cell, STORED_VALUES)
      collections.editor.put((target ??= targetFor(tree)), key, key.length, value)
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
  attempt(() => writeDocument(copy.workspace, POLICY_MAP, readDocument(workspace, POLICY_MAP) ?? {}), onDamage)
  collections.editor.wipe()
}
