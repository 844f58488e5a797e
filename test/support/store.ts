import { expect, onTestFinished } from 'vitest'
import { simulate } from '../../src/crash/index.js'
import { parseOptions } from '../../src/file/options.js'
import { Connection } from '../../src/handle/connection.js'
import { openStore, openVolume } from '../../src/index.js'
import { keyCodec, valueCodec } from '../../src/store/encoding/codecs.js'
import { STORE_MODEL } from '../../src/store/page-model.js'
import { Store } from '../../src/store/store.js'
import { openTransactional } from '../../src/transactions/open.js'
import { VOLUME_MODEL } from '../../src/volume/sectors.js'
import { Volume } from '../../src/volume/volume.js'
import { KEY, PAGE } from './region.js'

export * from './region.js'

export const DURABILITIES = ['sync', 'lazy'] as const
export const MiB = 2 ** 20
/** The fewest frames that a handle runs with. */
export const TINY = { maxPlaintextBytes: PAGE }
export const BINARY = { keyEncoding: 'binary', valueEncoding: 'binary' } as const

const memo = new Map()
export const newMedium = (seed = 1) => simulate({ memo, seed })

/** Closes a handle after the test at the latest. */
export function kept(handle) {
  onTestFinished(() => handle.close().catch(() => {}))
  return handle
}

const withKey = (options) => ({ ...('passphrase' in options ? {} : { key: KEY }), ...options })
export const store = async (target = ':memory:', options = {}) => kept(await openStore(target, withKey(options)))
export const volume = async (target = ':memory:', options = {}) => kept(await openVolume(target, withKey(options)))

/** A binary store, or with `size` a volume, along with what stands behind it. The caller closes it. */
export async function openInside(target, { durability = 'sync', size, ...options } = {}) {
  const request = { content: size === undefined ? 'store' : 'volume', durability, initial: { sizeBytes: size ?? 0 } }
  const model = size === undefined ? STORE_MODEL : VOLUME_MODEL
  const manager = await openTransactional(target, parseOptions(withKey(options), []), { ...request, model })
  const connection = new Connection(manager)
  const handle =
    size === undefined ? new Store(connection, keyCodec('binary'), valueCodec('binary')) : new Volume(connection)
  return { handle, manager }
}

/** Changes logical pages directly: in the open transaction, or else in one of its own. */
export const changePages = (manager, edit) => manager.run(() => void manager.changePages(edit))

/** The pages once every commit is in them. */
export function mergedPages(manager) {
  manager.mergeAll()
  return manager.pages.viewOf()
}

/** Bytes that differ from page to page, and from seed to seed. */
export function pattern(length, seed) {
  return Buffer.alloc(length, `${seed}:TOP-SECRET-MARKER`.padEnd(37, String(seed % 10)))
}

export const numbered = (index) => `key-${String(index).padStart(6, '0')}`

export function fill(collection, count, valueBytes, seed = 0) {
  collection.transaction(() => {
    for (let index = 0; index < count; index++) collection.put(numbered(index), pattern(valueBytes, seed + index))
  })
}

export function expectFilled(collection, count, valueBytes, seed = 0) {
  let index = 0
  for (const [key, value] of collection.range()) {
    if (key !== numbered(index) || !pattern(valueBytes, seed + index).equals(value)) expect.fail(`${key} is wrong`)
    index++
  }
  expect(index).toBe(count)
}

/** The code that a call throws, if it does. */
export function codeOf(call) {
  try {
    call()
  } catch (error) {
    return error.code ?? error
  }
}
