import { checkChoice } from '../base/arguments.js'
import { PAGE_BYTES } from '../base/bytes.js'
import type { Blueprint } from '../file/create-vault.js'
import { openVault, withDevice } from '../file/open-vault.js'
import type { OpenOptions, Settings } from '../file/options.js'
import { finishRotation } from '../file/rotation.js'
import type { Vault } from '../file/vault.js'
import { FIRST_DATA_PAGE } from '../pagemap/space.js'
import { randomBytes } from '../scm/environment.js'
import { MAX_PAGES } from '../scm/layout.js'
import type { Medium } from '../scm/media/medium.js'
import type { Content } from '../scm/superblock.js'
import { ID_BYTES } from './head.js'
import { type Durability, type ManagerOptions, TransactionManager } from './manager.js'
import { chooseRoot, type Root, writeFirstRoots } from './root.js'

export interface TransactionalOptions extends OpenOptions {
  /**
   * With `sync`, the default, a call that has returned survives a power cut. With `lazy`, commits are atomic and
   * ordered, and become durable at `flush()`, or within about a second if the event loop is free.
   */
  durability?: Durability
}

/** The head of a new file. */
export interface InitialHead {
  readonly sizeBytes: number
  readonly baseId?: Uint8Array
}

export interface OpenRequest extends ManagerOptions {
  readonly content: Content
  /** Without it no file is created. */
  readonly initial: InitialHead | undefined
  /** Sees the root before anything is written to an existing file, and may refuse it by throwing. */
  accept?(root: Root): void
  readonly acceptTruncated?: boolean
}

const FIRST_PAGE_COUNT = 64
/** Shadow paging needs no rollback buffer, so the file's one lane serves key rotation alone. */
const ROTATION_RUN_PAGES = 128

export function parseDurability({ durability = 'sync' }: TransactionalOptions): Durability {
  return checkChoice(durability, 'durability', ['sync', 'lazy'])
}

/** An empty file with two roots. `fill` may commit to it before it counts as created. */
export function transactionalBlueprint(
  content: Content,
  initial: InitialHead,
  fill?: (vault: Vault, root: Root) => Promise<void>,
): Blueprint {
  const initialize = (vault: Vault): Promise<void> | undefined => {
    const { sizeBytes, baseId = new Uint8Array(ID_BYTES) } = initial
    const head = { commit: 0, sizeBytes, baseId, contentId: randomBytes(vault.environment, ID_BYTES) }
    const root = writeFirstRoots(vault, head, [FIRST_DATA_PAGE, FIRST_PAGE_COUNT - FIRST_DATA_PAGE])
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
  const { content, initial, acceptTruncated } = request
  const blueprint = initial && transactionalBlueprint(content, initial)
  return withDevice(target, { ...settings, create: settings.create && initial !== undefined }, async (device) => {
    const { vault, created } = await openVault(device, settings, { contents: [content], blueprint, acceptTruncated })
    try {
      if (!created) vault.preview()
      const root = chooseRoot(vault)
      request.accept?.(root)
      if (created || settings.readOnly) return new TransactionManager(vault, root, request)
      vault.activate()
      const manager = new TransactionManager(vault, root, request)
      manager.settleRoot()
      await finishRotation(vault)
      return manager
    } catch (error) {
      vault.release()
      throw error
    }
  })
}
