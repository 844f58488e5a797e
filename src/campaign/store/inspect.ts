// Looks below the public calls, at the root and the log of a file, for what a caller cannot see.
import { intercept } from '../../crash/index.js'
import { parseOptions } from '../../file/options.js'
import { MISSING_BASE } from '../../history/overlay.js'
import { countMapPages } from '../../pagemap/walk.js'
import { OWN_KEYS } from '../../store/collections.js'
import { countEntries } from '../../store/count.js'
import { STORE_MODEL } from '../../store/page-model.js'
import { hasExpiries } from '../../store/purger.js'
import { ALL_KEYS, type Bounds } from '../../transactions/buffer/cursor.js'
import { CLEAR, keyLengthOf, kindOf } from '../../transactions/buffer/operation.js'
import type { TransactionManager } from '../../transactions/manager.js'
import { openTransactional } from '../../transactions/open.js'
import { VOLUME_MODEL } from '../../volume/sectors.js'
import { demand } from '../audit.js'
import type { Driver } from './driver.js'
import { STEM } from './keys.js'

const LONG_KEYS: Bounds = { lower: Buffer.from(STEM), upper: undefined }

/**
 * Reads the file as an open after a kill would find it. A handle may have it open meanwhile, or with `isShared`
 * several.
 */
async function inspect<T>(
  driver: Driver,
  look: (file: TransactionManager) => T,
  isShared: boolean = false,
): Promise<T> {
  const { medium, keyring, shared } = driver
  const { subject } = shared.script
  const isOverlay = shared.base !== undefined
  // To the engine a wrapper is another medium, with a lock of its own.
  const unlocked = intercept(medium, () => demand(false, 'A read-only open wrote to the medium'))
  const options = { key: keyring.key, readOnly: true, shared: isShared }
  const file = await openTransactional(unlocked, parseOptions(options, ['shared']), {
    content: isOverlay ? `${subject} overlay` : subject,
    model: subject === 'store' ? STORE_MODEL : VOLUME_MODEL,
    base: isOverlay ? MISSING_BASE : undefined,
    durability: 'sync',
    initial: undefined,
  })
  try {
    return look(file)
  } finally {
    file.release()
    file.vault.release()
  }
}

/** How many of a store's own keys have not expired by some time. */
function countAt({ contents }: TransactionManager, nowMs: number, bounds: Bounds = ALL_KEYS): number {
  return countEntries(contents, OWN_KEYS, bounds, { now: () => nowMs })
}

const countExpiredAt = (file: TransactionManager, nowMs: number): number => countAt(file, 0) - countAt(file, nowMs)

/** What an image has of long keys and expiries, among the store's own keys. */
function auditOwnKeys(file: TransactionManager, nowMs: number): Record<string, boolean> {
  const isInLog = [...file.contents.operations()].some(({ bytes, at }) => keyLengthOf(bytes, at) > STEM.length)
  const expiring = countExpiredAt(file, Number.MAX_SAFE_INTEGER)
  demand(expiring === 0 || hasExpiries(file.contents.view), 'Entries expire, and the file does not say so')
  return {
    'long keys in the log': isInLog,
    'long keys in the pages': !isInLog && countAt(file, 0, LONG_KEYS) > 0,
    'expired entries': expiring > 0 && countExpiredAt(file, nowMs) > 0,
  }
}

/** Counts the situations that an image is in, and checks that an older release cannot misread it. */
export function auditImage(driver: Driver): Promise<void> {
  return inspect(driver, (file) => {
    const { log, format1 } = file.pages.roots.durable
    const { version } = file.vault.superblock
    demand(version > 1 || format1 !== undefined, 'A superblock of format 1 leads to a root of format 2')
    const kinds = new Set(Array.from(file.contents.operations(), ({ bytes, at }) => kindOf(bytes, at)))
    const hasOwnTree = driver.shared.script.subject === 'store' && driver.shared.base === undefined
    const situations = {
      ...(hasOwnTree ? auditOwnKeys(file, driver.nowMs) : {}),
      'commits in the log': file.stats().dirtyPages > 0,
      'a clear in the log': kinds.has(CLEAR),
      'several segments': log.segments.length > 1,
      'half a merge': log.mergedCount > 0,
      leftovers: file.hasLeftovers,
      'format 1': version === 1,
      'format 2 with a root of format 1': version > 1 && format1 !== undefined,
      'listed pages': format1 !== undefined && format1.listed.length > 0,
      'pending entries': format1 !== undefined && format1.pending.length > 0,
    }
    for (const [situation, holds] of Object.entries(situations)) if (holds) driver.shared.reach(`image: ${situation}`)
  })
}

/** How many of a store's own keys have expired, and still take up room on the medium. */
export function countExpired(driver: Driver, isShared: boolean = false): Promise<number> {
  return inspect(driver, (file) => countExpiredAt(file, driver.nowMs), isShared)
}

/** The pages of the tree of a store's own keys, nearly all of which are leaves. */
export function countLeaves(driver: Driver): Promise<number> {
  return inspect(driver, ({ pages }) => {
    const view = pages.viewOf()
    return countMapPages(view.reader, view.topOf(OWN_KEYS.nodes)).dataPages
  })
}
