// Which tree holds which collection. In each directory, tree 0 leads from names to the numbers of the other trees. Two
// kinds of key in it cannot be names: the empty key holds the next unused number, and keys that start with 0xFF, which
// is not UTF-8, hold the numbers that `clear` has given back.
import { readUint32, writeUint32 } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import type { MapId } from '../base/numbers.js'
import { directoryOf, MAPS_PER_DIRECTORY, UNVERSIONED, VERSIONED } from '../pagemap/entry.js'
import type { Contents } from '../transactions/buffer/contents.js'
import { ALL_KEYS, OperationCursor } from '../transactions/buffer/cursor.js'
import {
  type Bytes,
  CLEAR,
  DELETE,
  keyOperand,
  kindOf,
  NO_BYTES,
  valueOperand,
} from '../transactions/buffer/operation.js'
import { NONE } from '../transactions/buffer/write-buffer.js'
import { NO_TIME } from '../transactions/clock.js'
import type { TransactionManager } from '../transactions/manager.js'
import { type Tree, treeAt } from './btree/tree.js'
import { keyCodec, type ValueCodec } from './encoding/codecs.js'
import { EntryCursor, readEntry } from './entries.js'

export const OWN_KEYS: Tree = treeAt(VERSIONED, 1)
export const FIRST_NUMBER = 2
/** An unversioned collection hides a versioned one of its name, which an old snapshot may have. */
export const STORE_DIRECTORIES: readonly number[] = [UNVERSIONED, VERSIONED]

const NEXT_NUMBER = new Uint8Array(0)
const SPARE = Uint8Array.of(0xff)

const operand = (bytes: Uint8Array): Bytes => ({ bytes, length: bytes.length })

const NUMBERS: ValueCodec<number> = {
  encode(number) {
    const bytes = new Uint8Array(4)
    writeUint32(bytes, 0, number)
    return { format: 0, bytes, length: 4 }
  },
  decode: (_, bytes, start) => readUint32(bytes, start),
  adopt: (_, bytes) => readUint32(bytes, 0),
}

export const namesIn = (directory: number): Tree => treeAt(directory, 0)

/** The maps that `findTree` reads. */
export const NAME_MAPS: readonly MapId[] = STORE_DIRECTORIES.map((directory) => namesIn(directory).nodes)

export const isName = (key: Uint8Array): boolean => key.length > 0 && key[0] !== SPARE[0]

function lookUp(contents: Contents, directory: number, key: Uint8Array): number | undefined {
  return readEntry(contents, namesIn(directory), operand(key), NUMBERS, NO_TIME)
}

const encodeName = (name: string): Uint8Array => new TextEncoder().encode(name)

export function findTree(
  contents: Contents,
  name: string,
  directories: readonly number[] = STORE_DIRECTORIES,
): Tree | undefined {
  for (const directory of directories) {
    const number = lookUp(contents, directory, encodeName(name))
    if (number !== undefined) return treeAt(directory, number)
  }
  return undefined
}

/** Every named collection of some directories, in no particular order. */
export function listTrees(contents: Contents, directories: readonly number[] = STORE_DIRECTORIES): Map<string, Tree> {
  const trees = new Map<string, Tree>()
  const names = keyCodec<string>('utf8')
  for (const directory of directories.toReversed()) {
    const cursor = new EntryCursor(namesIn(directory), { lower: Uint8Array.of(0), upper: SPARE }, false, NO_TIME)
    while (cursor.next(contents)) trees.set(cursor.key(names), treeAt(directory, cursor.value(NUMBERS)))
    cursor.erase()
  }
  return trees
}

/** Creates, empties and moves collections. Every call needs a transaction around it. */
export class Collections {
  private readonly file: TransactionManager

  constructor(file: TransactionManager) {
    this.file = file
  }

  private set(directory: number, key: Uint8Array, number: number): void {
    this.file.add(0, namesIn(directory).nodes, operand(key), NUMBERS.encode(number) as Bytes)
  }

  private unset(directory: number, key: Uint8Array): void {
    this.file.add(DELETE, namesIn(directory).nodes, operand(key), NO_BYTES)
  }

  create(name: string, directory: number): Tree {
    const { contents } = this.file
    const spares = new EntryCursor(namesIn(directory), { lower: SPARE, upper: undefined }, false, NO_TIME)
    let number: number
    if (spares.next(contents)) {
      number = spares.value(NUMBERS)
      this.unset(directory, spareKey(number))
    } else {
      number = lookUp(contents, directory, NEXT_NUMBER) ?? FIRST_NUMBER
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
    this.file.add(CLEAR, tree.nodes, NO_BYTES, NO_BYTES)
    if (name === null) return
    const directory = directoryOf(tree.nodes)
    const number = (tree.nodes % MAPS_PER_DIRECTORY) / 2
    this.unset(directory, encodeName(name))
    this.set(directory, spareKey(number), number)
  }

  move(name: string, from: Tree, directory: number): void {
    const { file } = this
    // A backup of an old snapshot has today's rules but the trees of that time, so the tree may be there already.
    if (directoryOf(from.nodes) === directory) return
    const to = this.create(name, directory)
    file.changePages((pages) =>
      pages.setTops((topOf) => [
        [to.nodes, topOf(from.nodes)],
        [to.values, topOf(from.values)],
      ]),
    )
    // All that is not in the pages now is the tree's leftovers.
    const source = file.pin(file.contents)
    try {
      const cursor = new OperationCursor(source.contents, from.nodes, ALL_KEYS, false)
      for (; cursor.at !== NONE; cursor.advance()) {
        const { bytes, at } = cursor
        file.add(kindOf(bytes, at), to.nodes, keyOperand(bytes, at), valueOperand(bytes, at))
      }
    } finally {
      source.release()
    }
    this.remove(name, from)
  }
}

function spareKey(number: number): Uint8Array {
  const key = Buffer.alloc(SPARE.length + 4, SPARE)
  key.writeUInt32BE(number, SPARE.length)
  return key
}
