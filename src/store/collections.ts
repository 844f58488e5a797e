// Which tree holds which collection. In each directory, tree 0 leads from names to the numbers of the other trees. Two
// kinds of key in it cannot be names: the empty key holds the next unused number, and keys that start with 0xFF, which
// is not UTF-8, hold the numbers that `clear` has given back.
import { readUint32, writeUint32 } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import type { MapId } from '../base/numbers.js'
import { directoryOf, MAPS_PER_DIRECTORY, NO_ENTRY, UNVERSIONED, VERSIONED } from '../pagemap/entry.js'
import type { PageEditor, View } from '../pagemap/view.js'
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

/** The maps that `findTree` reads. */
export const NAME_MAPS: readonly MapId[] = STORE_DIRECTORIES.map((directory) => namesIn(directory).nodes)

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
    for (let cell = cursor.next(view); cell >= 0; cell = cursor.next(view)) {
      const { bytes } = view.frames
      trees.set((keyOf(bytes, cell) as Buffer).toString(), treeAt(directory, numberIn(bytes, cell)))
    }
  }
  return trees
}

/** Creates, empties and moves collections. Every call needs a transaction around it. */
export class Collections {
  readonly editor: Editor
  private readonly pages: PageEditor

  constructor(pages: PageEditor) {
    this.pages = pages
    this.editor = new Editor(pages)
  }

  private set(directory: number, key: Uint8Array, number: number): void {
    const bytes = new Uint8Array(4)
    writeUint32(bytes, 0, number)
    this.editor.put(namesIn(directory), key, key.length, { format: 0, bytes, length: 4 })
  }

  create(name: string, directory: number): Tree {
    const { pages } = this
    const spare = new Cursor(namesIn(directory), { lower: SPARE, upper: undefined }, false).next(pages)
    let number: number
    if (spare >= 0) {
      number = numberIn(pages.frames.bytes, spare)
      this.editor.delete(namesIn(directory), spareKey(number), SPARE.length + 4)
    } else {
      number = lookUp(pages, directory, NEXT_NUMBER) ?? FIRST_NUMBER
      if (2 * number >= MAPS_PER_DIRECTORY) {
        throw new PagesealError(
          'NO_SPACE',
          'A store has at most a million collections; clear some, or use key prefixes',
        )
      }
      this.set(directory, NEXT_NUMBER, number + 1)
    }
    this.set(directory, encodeName(name), number)
    return treeAt(directory, number)
  }

  /** Empties a tree without reading it, and frees its name if it has one. */
  remove(name: string | null, tree: Tree): void {
    this.pages.setTops(() => [tree.nodes, tree.values].map((map) => [map, NO_ENTRY]))
    if (name === null) return
    const directory = directoryOf(tree.nodes)
    const number = (tree.nodes % MAPS_PER_DIRECTORY) / 2
    const key = encodeName(name)
    this.editor.delete(namesIn(directory), key, key.length)
    this.set(directory, spareKey(number), number)
  }

  move(name: string, from: Tree, directory: number): void {
    // A backup of an old snapshot has today's rules but the trees of that time, so the tree may be there already.
    if (directoryOf(from.nodes) === directory) return
    const to = this.create(name, directory)
    this.pages.setTops((topOf) => [
      [to.nodes, topOf(from.nodes)],
      [to.values, topOf(from.values)],
    ])
    this.remove(name, from)
  }
}

function spareKey(number: number): Uint8Array {
  const key = Buffer.alloc(SPARE.length + 4, SPARE)
  key.writeUInt32BE(number, SPARE.length)
  return key
}
