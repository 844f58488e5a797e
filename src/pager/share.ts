// What crosses from the thread that opened a region to the others.
import { inspect } from 'node:util'
import { checkOptions } from '../base/arguments.js'
import { createCipher, EncryptedPages } from '../cipher/encrypted-pages.js'
import type { EngineName } from '../cipher/engine.js'
import { selectEngine } from '../cipher/select-engine.js'
import type { Vault } from '../file/vault.js'
import { environmentOf } from '../scm/environment.js'
import { type Geometry, Layout } from '../scm/layout.js'
import type { Address, Device } from '../scm/media/device.js'
import type { Medium } from '../scm/media/medium.js'
import { attachDevice } from '../scm/media/open-device.js'
import { type PagerOptions, RegionCore, type SharedMemory } from './region-core.js'
import { Threads } from './threads.js'

declare const opaque: unique symbol

/** Send it to a worker as `workerData` or with `postMessage`. Whoever has it can read and write the region. */
export interface SharedRegion {
  readonly [opaque]: true
}

export interface AttachOptions {
  /** Only for a region on a `Medium` of yours, which cannot be sent: this thread's way to the same bytes. */
  medium?: Medium
}

/** The number changes with the shape of a ticket, so that a thread with another version of the package refuses it. */
const TAG = 'pageseal shared region 2'

/** What a `SharedRegion` really holds. */
interface Ticket {
  readonly tag: typeof TAG
  readonly address: Address
  readonly geometry: Geometry
  readonly metadataEndBytes: number
  readonly keyBytes: number
  readonly engine: EngineName
  readonly options: PagerOptions
  readonly memory: SharedMemory
}

/** @internal */
export function shareRegion(vault: Vault, core: RegionCore): SharedRegion {
  const { mode, lanes, runPages, maxPages } = vault.layout
  const { readOnly, idleMs, maxPlaintextPages, engine } = vault.settings
  const ticket: Ticket = {
    tag: TAG,
    address: vault.pages.device.address(),
    geometry: { mode, lanes, runPages, maxPages },
    metadataEndBytes: vault.header.metadataEndBytes,
    keyBytes: vault.volumeKey.length,
    engine: engine.name,
    options: { readOnly, idleMs, maxPlaintextPages },
    memory: core.share(vault.volumeKey),
  }
  Object.defineProperty(ticket, inspect.custom, { value: () => 'SharedRegion {}' })
  return ticket as unknown as SharedRegion
}

/** @internal Takes a lane of a shared region for this thread. */
export function joinRegion(
  shared: SharedRegion,
  options: AttachOptions,
): { core: RegionCore; engine: EngineName; release(): void } {
  checkOptions(options, ['medium'])
  const ticket = Object(shared) as Ticket
  if (ticket.tag !== TAG || !(ticket.memory?.threads?.control instanceof SharedArrayBuffer)) {
    throw new TypeError('Expected the result of region.share(), sent as workerData or with postMessage')
  }
  const { geometry, memory } = ticket
  const engine = selectEngine(ticket.engine)
  const key = Threads.keyIn(memory.threads, ticket.keyBytes)
  let device: Device | undefined
  let pages: EncryptedPages | undefined
  const release = (): void => {
    pages?.destroy()
    device?.close()
  }
  try {
    device = attachDevice(ticket.address, ticket.options.readOnly, options.medium)
    const environment = environmentOf(device)
    const cipher = createCipher(geometry.mode, engine, key, environment)
    pages = new EncryptedPages(device, new Layout(geometry, ticket.metadataEndBytes), cipher)
    return { core: new RegionCore(pages, 0, ticket.options, environment, memory), engine: engine.name, release }
  } catch (error) {
    release()
    throw error
  } finally {
    key.fill(0)
  }
}
