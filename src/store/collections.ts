// Which tree holds which collection. In each directory, tree 0 leads from names to the numbers of the others. Under
// the empty name it keeps the next unused number, and under 0xFF, which no UTF-8 has, those that were given back.
import { readUint32, writeUint32 } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import { directoryOf, type Entry, MAPS_PER_DIRECTORY, NO_ENTRY, UNVERSIONED, VERSIONED } from '../pagemap/entry.js'
import type { Reader, View } from '../pagemap/reader.js'
import type { Workspace } from '../transactions/working-set.js'
import { Cursor } from './btree/cursor.js'
import { Editor } from './btree/editor.js'
import { keyOf, valueAt } from './btree/node.js'
import { findCell, type Tree, treeAt } from './btree/tree.js'

export const OWN_KEYS: Tree = treeAt(VERSIONED, 1)
export const FIRST_NUMBER = 2
/** An unversioned collection hides a versioned one of its name, which an old snapshot may have. */
export const STORE_DIRECTORIES: readonly number[] = [UNVERSIONED, VERSIONED]

const NEXT_NUMBER = new Uint8Array(0)
const SPARE = Uint8Array.of(0xff)

export const namesIn = (directory: number): Tree => treeAt(directory, 0)

export const isName = (key: Uint8Array): boolean => key.length > 0 && key[0] !== SPARE[0]

export const numberIn = (bytes: Uint8Array, cell: number): number => readUint32(bytes, valueAt(bytes, cell))

function lookUp(view: View, directory: number, key: Uint8Array): number | undefined {
  const cell = findCell(view, namesIn(directory), key, key.length)
  return cell < 0 ? undefined : numberIn(view.frames.bytes, cell)
}

const encodeName = (name: string): Uint8Array => new TextEncoder().encode(name)

export function findTree(
  view: View,
  name: string,
  directories: readonly number[] = STORE_DIRECTORIES,
): Tree | undefined {
  for (const directory of directories) {
    const number = lookUp(view, directory, encodeName(name))
    if (number !== undefined) return treeAt(directory, number)
  }
  return undefined
}

/** Every named collection, in no particular order. */
export function listTrees(view: View): Map<string, Tree> {
  const trees = new Map<string, Tree>()
  for (const directory of STORE_DIRECTORIES.toReversed()) {
    const cursor = new Cursor(namesIn(directory), { lower: Uint8Array.of(0), upper: SPARE }, false)
    for (let cell; (cell = cursor.next(view)) >= 0;) {
      const { bytes } = view.frames
      trees.set((keyOf(bytes, cell) as Buffer).toString(), treeAt(directory, numberIn(bytes, cell)))
    }
  }
  return trees
}

/** Creates, empties and moves collections. Every call needs a transaction around it. */
export class Collections {
  readonly editor: Editor
  private readonly workspace: Workspace
  private readonly reader: Reader

  constructor(workspace: Workspace, reader: Reader) {
    this.workspace = workspace
    this.reader = reader
    this.editor = new Editor(workspace)
  }

  private set(directory: number, key: Uint8Array, number: number): void {
    const bytes = new Uint8Array(4)
    writeUint32(bytes, 0, number)
    this.editor.put(namesIn(directory), key, key.length, { format: 0, bytes, length: 4 })
  }

  create(name: string, directory: number): Tree {
    const { workspace } = this
    const spare = new Cursor(namesIn(directory), { lower: SPARE, upper: undefined }, false).next(workspace)
    let number: number
    if (spare >= 0) {
      number = numberIn(workspace.frames.bytes, spare)
      this.editor.delete(namesIn(directory), spareKey(number), SPARE.length + 4)
    } else {
      number = lookUp(workspace, directory, NEXT_NUMBER) ?? FIRST_NUMBER
      if (2 * number >= MAPS_PER_DIRECTORY) {
        throw new PagesealError(
          'NO_SPACE',
          'A store has at most a million collections; clear some, or use key prefixes',
        )
      }
      this.set(directory, NEXT_NUMBER, number + 1)
    }
    this.set(directory, encodeName(name), number)
    workspace.generation++
    return treeAt(directory, number)
  }

  /** Empties a tree without reading it, and frees its name if it has one. */
  remove(name: string | null, tree: Tree): void {
    this.workspace.setTops(() => [tree.nodes, tree.values].map((map) => [map, NO_ENTRY]))
    if (name === null) return
    const directory = directoryOf(tree.nodes)
    const number = (tree.nodes % MAPS_PER_DIRECTORY) / 2
    const key = encodeName(name)
    this.editor.delete(namesIn(directory), key, key.length)
    this.set(directory, spareKey(number), number)
  }

  move(name: string, from: Tree, directory: number): void {
    // A copy of an old snapshot has the present rules, and its trees where they lay then.
    if (directoryOf(from.nodes) === directory) return
    const to = this.create(name, directory)
    this.workspace.setTops((state): [number, Entry][] => [
      [to.nodes, this.reader.topOf(state, from.nodes)],
      [to.values, this.reader.topOf(state, from.values)],
    ])
    this.remove(name, from)
  }
}

function spareKey(number: number): Uint8Array {
  const key = Buffer.alloc(SPARE.length + 4, SPARE)
  key.writeUInt32BE(number, SPARE.length)
  return key
}
