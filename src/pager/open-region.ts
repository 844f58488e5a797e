import { checkChoice, checkInteger, refuseOptions } from '../base/arguments.js'
import { PAGE_BYTES } from '../base/bytes.js'
import { hasCode, PagesealError } from '../base/errors.js'
import { type Blueprint, isBlank } from '../file/create-vault.js'
import { openLuksImage } from '../file/luks-image.js'
import { createOnBlank, isPagesealHeader, unlockVault, withDevice } from '../file/open-vault.js'
import { type OpenOptions, parseOptions, type Settings } from '../file/options.js'
import { isReencrypted, REENCRYPTED } from '../file/reencrypted.js'
import { finishRotation } from '../file/rotation.js'
import type { Vault } from '../file/vault.js'
import { type Header, readHeader } from '../luks/header/header.js'
import { wipeSecret } from '../luks/secrets/secret.js'
import { environmentOf } from '../scm/environment.js'
import { MAX_BYTES, MAX_LANES, MAX_RUN_PAGES, type Mode } from '../scm/layout.js'
import type { Device } from '../scm/media/device.js'
import type { Medium } from '../scm/media/medium.js'
import { checkTarget, MEMORY, type Target } from '../scm/media/open-device.js'
import { Region } from './region.js'
import { RegionCore } from './region-core.js'
import { type AttachOptions, joinRegion, type SharedRegion } from './share.js'

export interface RegionOptions extends OpenOptions {
  /** In bytes. Needed to create a region; one that exists and is smaller grows to it. */
  size?: number
  /** For a new file, `sealed` by default. An existing one must have this mode. */
  mode?: Mode
  /** For a new file: the size it can grow to. Default: 1 TiB sealed; in-place 64 GiB, or 16 times `size`. */
  maxSize?: number
  /** For a new file: how many threads can use it at once, up to 32. Default: 16. */
  lanes?: number
  /** For a new file: the pages that share one set of fences, up to 512. Default: 32 to 256, by size. */
  runPages?: number
  /** With `readOnly`: the detached LUKS2 header of an image that cryptsetup made. */
  header?: Target
}

/** The bitmap of an in-place file lies before its data, so it cannot grow. For this size it takes 2 MiB. */
const DEFAULT_IN_PLACE_BYTES = 64 * 2 ** 30
const DEFAULT_LANES = 16

function blueprintOf(options: RegionOptions): Blueprint | undefined {
  const mode = checkChoice(options.mode ?? 'sealed', 'mode', ['sealed', 'in-place'])
  const sizeBytes = checkInteger(options.size ?? 0, 'size', 0, MAX_BYTES)
  const roomy = mode === 'sealed' ? MAX_BYTES : Math.min(Math.max(DEFAULT_IN_PLACE_BYTES, 16 * sizeBytes), MAX_BYTES)
  const maxSize = checkInteger(options.maxSize ?? roomy, 'maxSize', Math.max(sizeBytes, 1), MAX_BYTES)
  // All the rollback buffers together take about a sixteenth of a region, between 2 and 16 MiB.
  const fitting = Math.min(256, Math.max(32, Math.floor(sizeBytes / PAGE_BYTES / 256)))
  const runPages = checkInteger(options.runPages ?? fitting, 'runPages', 1, MAX_RUN_PAGES)
  const lanes = checkInteger(options.lanes ?? DEFAULT_LANES, 'lanes', 1, MAX_LANES)
  if (options.size === undefined) return undefined
  return { content: 'region', mode, sizeBytes, maxPages: Math.ceil(maxSize / PAGE_BYTES), runPages, lanes }
}

/** Opens a region, and recovers it if its last writer crashed. A missing file is created when `size` is given. */
export async function openRegion(target: Target, options: RegionOptions): Promise<Region> {
  refuseOptions(arguments, 2, 'openRegion')
  const settings = parseOptions(options, ['size', 'mode', 'maxSize', 'lanes', 'runPages', 'header'])
  try {
    return await openRegionWith(checkTarget(target), options, settings)
  } catch (error) {
    wipeSecret(settings.secret)
    throw error
  }
}

/** @internal `settings` need not come from `options`: the benchmarks bring an engine that does no work. */
export async function openRegionWith(
  target: string | Medium,
  options: RegionOptions,
  settings: Settings,
): Promise<Region> {
  const blueprint = blueprintOf(options)
  if (target === MEMORY && blueprint === undefined) throw new TypeError(`A region in '${MEMORY}' needs a size`)
  if (options.header !== undefined && !settings.readOnly) throw new TypeError('header needs readOnly')
  const detached = options.header === undefined ? undefined : checkTarget(options.header)
  try {
    return await withDevice(target, { ...settings, create: settings.create && blueprint !== undefined }, (device) => {
      if (detached === undefined) return openOn(device, options, settings, blueprint)
      return withDevice(detached, settings, async (headerDevice) => {
        return openImage(headerDevice, readHeader(headerDevice), device, options, settings)
      })
    })
  } catch (error) {
    if (!hasCode(error, 'NOT_FOUND') || !settings.create || blueprint !== undefined) throw error
    throw new PagesealError('NOT_FOUND', `${error.message}. To create a region, give its size`, { cause: error })
  }
}

async function openOn(
  device: Device,
  options: RegionOptions,
  settings: Settings,
  blueprint: Blueprint | undefined,
): Promise<Region> {
  let vault: Vault | undefined
  try {
    if (isBlank(device)) {
      vault = await createOnBlank(device, settings, blueprint)
    } else {
      const header = readHeader(device)
      if (!isPagesealHeader(device, header)) return await openImage(device, header, device, options, settings)
      vault = await unlockVault(device, header, settings, { contents: ['region'], blueprint })
      await resume(vault, options)
    }
    const core = new RegionCore(vault.pages, vault.superblock.sizeBytes, settings, vault.environment)
    return new Region(core, vault, settings.engine.name)
  } catch (error) {
    vault?.release()
    throw error
  }
}

async function resume(vault: Vault, { mode, size = 0 }: RegionOptions): Promise<void> {
  if (mode !== undefined && mode !== vault.layout.mode) {
    throw new PagesealError('UNSUPPORTED', `The region is ${vault.layout.mode}, not ${mode}; a mode cannot be changed`)
  }
  if (vault.settings.readOnly) return vault.preview()
  checkInteger(size, 'size', 0, vault.layout.maxPages * PAGE_BYTES)
  vault.activate()
  await finishRotation(vault)
  try {
    if (size > vault.superblock.sizeBytes) vault.grow(size, true)
  } catch (error) {
    if (vault.device.failure === undefined) vault.markClosed()
    throw error
  }
}

async function openImage(
  headerDevice: Device,
  header: Header,
  data: Device,
  { mode }: RegionOptions,
  settings: Settings,
): Promise<Region> {
  if (mode === 'sealed') {
    const cause = isReencrypted(header) ? `${REENCRYPTED}, and` : "This is an image of cryptsetup's, and"
    throw new PagesealError('UNSUPPORTED', `${cause} nothing in it is authenticated; it is not sealed`)
  }
  const image = await openLuksImage(headerDevice, header, data, settings)
  const core = new RegionCore(image.pages, image.sizeBytes, settings, environmentOf(image.pages.device))
  return new Region(core, image, settings.engine.name)
}

/** Gives this thread a lane of a region that another thread has opened and shared. */
export async function attachRegion(shared: SharedRegion, options: AttachOptions = {}): Promise<Region> {
  refuseOptions(arguments, 2, 'attachRegion')
  const { core, engine, release } = joinRegion(shared, options)
  return new Region(core, { release }, engine)
}
