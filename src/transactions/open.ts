import { checkChoice } from '../base/arguments.js'
import { PAGE_BYTES } from '../base/bytes.js'
import type { Blueprint } from '../file/create-vault.js'
import { openVault, withDevice } from '../file/open-vault.js'
import type { OpenOptions, Settings } from '../file/options.js'
import { finishRotation } from '../file/rotation.js'
import type { Vault } from '../file/vault.js'
import { EMPTY_STATE } from '../pagemap/entry.js'
import { randomBytes } from '../scm/environment.js'
import { MAX_PAGES } from '../scm/layout.js'
import type { Medium } from '../scm/media/medium.js'
import type { Content } from '../scm/superblock.js'
import { writeFirstRoots } from './committer.js'
import { type Durability, Shadow } from './manager.js'
import { chooseRoot, FIRST_DATA_PAGE, ID_BYTES, type Root } from './root.js'

export interface TransactionalOptions extends OpenOptions {
  /**
   * With `sync`, the default, a call that has returned survives a power cut. With `lazy`, commits are atomic and
   * ordered, and become durable within a second or at `flush()`.
   */
  durability?: Durability
}

export interface ShadowRequest {
  readonly content: Content
  readonly durability: Durability
  /** For a new file; without it none is made. */
  readonly initial: { readonly sizeBytes: number; readonly baseId?: Uint8Array } | undefined
  /** Sees the root of an existing file before anything is written, and may refuse it. */
  accept?(root: Root): void
  readonly acceptTruncated?: boolean
}

const FIRST_PAGE_COUNT = 64
/** The one lane serves key rotation alone. */
const ROTATION_RUN_PAGES = 128

export function parseDurability({ durability = 'sync' }: TransactionalOptions): Durability {
  return checkChoice(durability, 'durability', ['sync', 'lazy'])
}

/** An empty file. `fill` may go on to commit to it before it counts as created. */
export function shadowBlueprint(
  content: Content,
  initial: NonNullable<ShadowRequest['initial']>,
  fill?: (vault: Vault, root: Root) => Promise<void>,
): Blueprint {
  const initialize = (vault: Vault): Promise<void> | undefined => {
    const { sizeBytes, baseId = new Uint8Array(ID_BYTES) } = initial
    const head = {
      state: EMPTY_STATE,
      commit: 0,
      sizeBytes,
      baseId,
      contentId: randomBytes(vault.environment, ID_BYTES),
    }
    const root = writeFirstRoots(vault, head, [FIRST_DATA_PAGE, FIRST_PAGE_COUNT - FIRST_DATA_PAGE])
    return fill?.(vault, root)
  }
  const sizeBytes = FIRST_PAGE_COUNT * PAGE_BYTES
  return { content, mode: 'sealed', lanes: 1, runPages: ROTATION_RUN_PAGES, maxPages: MAX_PAGES, sizeBytes, initialize }
}

/** Opens or creates the file of a volume, a store or an overlay, and recovers it. */
export function openShadow(target: string | Medium, settings: Settings, request: ShadowRequest): Promise<Shadow> {
  const { content, initial, acceptTruncated } = request
  const blueprint = initial && shadowBlueprint(content, initial)
  return withDevice(target, { ...settings, create: settings.create && initial !== undefined }, async (device) => {
    const { vault, created } = await openVault(device, settings, { contents: [content], blueprint, acceptTruncated })
    try {
      if (!created) vault.preview()
      const root = chooseRoot(vault)
      request.accept?.(root)
      if (created || settings.readOnly) return new Shadow(vault, root, request.durability)
      vault.activate()
      const shadow = new Shadow(vault, root, request.durability)
      shadow.committer.settle()
      await finishRotation(vault)
      return shadow
    } catch (error) {
      vault.release()
      throw error
    }
  })
}
