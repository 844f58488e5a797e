import { checkChoice } from '../base/arguments.js'
import { PAGE_BYTES } from '../base/bytes.js'
import type { Blueprint } from '../file/create-vault.js'
import { openVault, withDevice } from '../file/open-vault.js'
import type { OpenOptions, Settings } from '../file/options.js'
import { finishRotation } from '../file/rotation.js'
import type { Vault } from '../file/vault.js'
import { EMPTY_STATE } from '../pagemap/entry.js'
import { FIRST_DATA_PAGE } from '../pagemap/space.js'
import { randomBytes } from '../scm/environment.js'
import { TURN_MUTEX } from '../scm/flags/flags.js'
import { Mutex } from '../scm/flags/mutex.js'
import { MAX_PAGES } from '../scm/layout.js'
import type { Medium } from '../scm/media/medium.js'
import type { Content } from '../scm/superblock.js'
import { type Head, ID_BYTES } from './head.js'
import { emptyPlan, zeroSegment } from './log/log.js'
import { FIRST_SEGMENT_PAGES } from './log/plan.js'
import { type Durability, type ManagerOptions, TransactionManager } from './manager.js'
import { chooseRoot, NO_ROOT, type Root, writeRoot } from './root.js'
import { joinWriters, leaveWriters, unlockBesideWriters } from './sharing/join.js'

export interface TransactionalOptions extends OpenOptions {
  /**
   * With `sync`, the default, a call that has returned survives a power cut. With `lazy` it survives the death of the
   * process, and a power cut after `flush()` or a second.
   */
  durability?: Durability
  /**
   * Lets other handles that ask for it use the file at the same time, in any process or thread. With `readOnly` it
   * opens beside any writer.
   */
  shared?: boolean
}

/** The head of a new file. */
export type InitialHead = Pick<Head, 'sizeBytes'> & Partial<Pick<Head, 'layoutId' | 'baseId' | 'baseLayoutId'>>

export interface OpenRequest extends ManagerOptions {
  readonly content: Content
  /** Without it no file is created. */
  readonly initial: InitialHead | undefined
  /** May commit to a new file before it counts as created. */
  fill?(manager: TransactionManager): void
  /** Sees the root before anything is written to an existing file, and may refuse it by throwing. */
  accept?(root: Root): void
  readonly acceptTruncated?: boolean
}

const FIRST_PAGE_COUNT = 128
/** Shadow paging needs no rollback buffer, so the file's one lane serves key rotation alone. */
const ROTATION_RUN_PAGES = 128

export function parseDurability({ durability = 'sync' }: TransactionalOptions): Durability {
  return checkChoice(durability, 'durability', ['sync', 'lazy'])
}

/** Gives a new file its log and its two roots, and returns the newer. The caller fences. */
function writeFirstRoots(vault: Vault, initial: InitialHead): Root {
  const segment = { first: FIRST_DATA_PAGE, count: FIRST_SEGMENT_PAGES }
  const firstFree = segment.first + segment.count
  const contentId = randomBytes(vault.environment, ID_BYTES)
  const head = { commit: 0, contentId, layoutId: 0, baseId: new Uint8Array(ID_BYTES), baseLayoutId: 0, ...initial }
  const freeExtents = [{ first: firstFree, count: FIRST_PAGE_COUNT - firstFree }]
  const root = { ...head, sequence: 1, state: EMPTY_STATE, log: emptyPlan(vault, [segment], 0), freeExtents }
  zeroSegment(vault, segment)
  writeRoot(vault, { ...root, sequence: 0 })
  writeRoot(vault, root)
  return root
}

/** An empty file with two roots. `fill` may commit to it before it counts as created. */
export function transactionalBlueprint(
  content: Content,
  initial: InitialHead,
  fill?: (vault: Vault, root: Root) => Promise<void> | undefined,
): Blueprint {
  const initialize = (vault: Vault): Promise<void> | undefined => {
    const root = writeFirstRoots(vault, initial)
    return fill?.(vault, root)
  }
  const sizeBytes = FIRST_PAGE_COUNT * PAGE_BYTES
  return { content, mode: 'sealed', lanes: 1, runPages: ROTATION_RUN_PAGES, maxPages: MAX_PAGES, sizeBytes, initialize }
}

/** Opens or creates the file of a volume, a store or an overlay, and recovers it. */
export function openTransactional(
  target: string | Medium,
  settings: Settings,
  request: OpenRequest,
): Promise<TransactionManager> {
  const { content, initial, acceptTruncated, fill } = request
  const fillNew = (vault: Vault, root: Root): undefined => {
    const manager = new TransactionManager(vault, root, request)
    try {
      fill?.(manager)
    } finally {
      manager.release()
    }
  }
  const blueprint = initial && transactionalBlueprint(content, initial, fill && fillNew)
  return withDevice(target, { ...settings, create: settings.create && initial !== undefined }, async (device) => {
    const vaultRequest = { contents: [content], blueprint, acceptTruncated }
    if (!device.isShared) return load(await openVault(device, settings, vaultRequest), request)
    if (settings.readOnly) return follow(await unlockBesideWriters(device, settings, vaultRequest), request)
    const turn = new Mutex(device.flags, TURN_MUTEX, 'writing the file')
    try {
      const isFirst = await joinWriters(device, turn, settings.lockTimeoutMs)
      if (isFirst) return await load(await openVault(device, settings, vaultRequest), { ...request, turn })
      return await follow(await unlockBesideWriters(device, settings, vaultRequest), { ...request, turn })
    } catch (error) {
      leaveWriters(device, turn)
      throw error
    }
  })
}

/** Reads a file that nobody else is writing, and recovers it. */
function load(
  { vault, created }: { vault: Vault; created: boolean },
  request: OpenRequest,
): Promise<TransactionManager> {
  const read = (): TransactionManager => {
    if (!created) vault.preview()
    const root = chooseRoot(vault)
    request.accept?.(root)
    // This reads the log, and so finds any damage to it before anything is written.
    return new TransactionManager(vault, root, request)
  }
  return startOrRelease(vault, read, async (manager) => {
    if (!created && !vault.settings.readOnly) await recover(manager)
    manager.access.endOpening()
  })
}

/** Catches up with a file that others may be writing. */
function follow(vault: Vault, request: OpenRequest): Promise<TransactionManager> {
  const join = (): TransactionManager => {
    if (!vault.settings.readOnly) vault.join()
    return new TransactionManager(vault, NO_ROOT, request)
  }
  return startOrRelease(vault, join, async (manager) => manager.access.refresh())
}

/** If either step fails, the keys and the plaintext are wiped. */
async function startOrRelease(
  vault: Vault,
  create: () => TransactionManager,
  start: (manager: TransactionManager) => Promise<void>,
): Promise<TransactionManager> {
  let manager: TransactionManager | undefined
  try {
    manager = create()
    await start(manager)
    return manager
  } catch (error) {
    manager?.release()
    vault.release()
    throw error
  }
}

async function recover(manager: TransactionManager): Promise<void> {
  manager.vault.activate()
  manager.settle()
  await finishRotation(manager.vault, { afterPages: () => manager.endRotation() })
}
