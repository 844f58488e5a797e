// An overlay is a second file whose maps have holes where the base shows through. It refers to the base by logical
// page and by the name of its contents, so the base may be compacted, copied or given another key meanwhile.
import { checkOptions, refuseOptions } from '../base/arguments.js'
import { equalBytes } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import type { SecretOptions } from '../file/keys.js'
import { parseOptions } from '../file/options.js'
import type { Vault } from '../file/vault.js'
import { listKeyslots } from '../luks/keyslots/list.js'
import type { KdfOptions } from '../luks/secrets/kdf.js'
import { wipeSecret } from '../luks/secrets/secret.js'
import { copyChanges } from '../pagemap/changes.js'
import { EMPTY_STATE } from '../pagemap/entry.js'
import { randomBytes } from '../scm/environment.js'
import { checkTarget, MEMORY, type Target } from '../scm/media/open-device.js'
import { openShadow, parseDurability, type TransactionalOptions } from '../transactions/open.js'
import { ID_BYTES, type Root } from '../transactions/root.js'
import { type Frozen, Session } from './connection.js'

export interface OverlayOptions
  extends
    SecretOptions,
    Pick<TransactionalOptions, 'create' | 'readOnly' | 'kdf' | 'durability' | 'maxPlaintextBytes'> {
  /** Where the changes are kept. By default in memory, until close. The file takes the base's secret unless given one. */
  path?: Target
}

/** What an overlay can do beside what its base can. `backup` saves it as a file that stands alone. */
export interface Overlay {
  /** Drops every change, in constant time. */
  reset(): void
  /** Applies every change to the base in one transaction, and resets. The base must be writable and unchanged. */
  merge(): void
}

const sameId = (a: Uint8Array, b: Uint8Array): boolean => equalBytes(a, 0, b, 0, ID_BYTES)

/** A second file must not make the same secret cheaper to guess. */
function kdfOfSecret({ device, header, slot, settings }: Vault): KdfOptions | undefined {
  const kdf = listKeyslots(device, header).find((keyslot) => keyslot.slot === slot)?.kdf
  return kdf === undefined || kdf.type === 'unknown' ? settings.kdf : (kdf as KdfOptions)
}

/** @internal */
export async function openOverlay(
  session: Session,
  content: 'volume' | 'store',
  options: OverlayOptions,
): Promise<Session> {
  checkOptions(options, ['path', 'passphrase', 'key', 'create', 'readOnly', 'kdf', 'durability', 'maxPlaintextBytes'])
  session.checkIsFile('overlays')
  session.shadow.refuseInTransaction('overlay')
  const { path = MEMORY, ...rest } = options
  const target = checkTarget(path)
  const { vault } = session.shadow
  const durability = parseDurability({ durability: target === MEMORY ? 'lazy' : 'sync', ...rest })
  const throwaway = target === MEMORY ? { key: randomBytes(vault.environment, 32) } : undefined
  const secret = rest.passphrase === undefined && rest.key === undefined ? (throwaway ?? vault.secret) : {}
  const { engine, mapped, idleMs, limits } = vault.settings
  const own = parseOptions({ ...rest, ...secret }, ['durability'])
  throwaway?.key.fill(0)
  const settings = {
    ...own,
    engine,
    mapped,
    idleMs,
    limits,
    kdf: own.kdf ?? (secret === vault.secret ? kdfOfSecret(vault) : undefined),
  }
  if (rest.maxPlaintextBytes === undefined) settings.maxPlaintextPages = vault.settings.maxPlaintextPages

  let base: Frozen
  try {
    base = session.freeze()
  } catch (error) {
    wipeSecret(settings.secret)
    throw error
  }
  const accept = ({ baseId }: Root): void => {
    if (sameId(baseId, base.head.contentId)) return
    const advice = 'Open it on the snapshot or file that it was made on, or delete it to start anew'
    throw new PagesealError('UNKNOWN_FORMAT', `The overlay belongs to another base, or its base has changed. ${advice}`)
  }
  try {
    // The base cannot close before the overlay has joined its dependents.
    return await session.maintain(async () => {
      // The file names the base's contents, so those must outlive a crash too.
      if (target !== MEMORY && !session.readOnly) await session.shadow.flush()
      const initial = { sizeBytes: base.head.sizeBytes, baseId: base.head.contentId }
      const shadow = await openShadow(target, settings, { content: `${content} overlay`, durability, initial, accept })
      shadow.reader.base = base.view
      return new Session(shadow, { base })
    })
  } catch (error) {
    Session.thaw(base)
    throw error
  }
}

/** @internal */
export function overlayMethods(session: Session): Overlay {
  const { shadow } = session
  const begin = (call: string): Frozen => {
    session.checkWritable()
    shadow.refuseInTransaction(call)
    return session.base as Frozen
  }
  const resetOnto = (base: Frozen): void => {
    const head = { baseId: base.head.contentId, sizeBytes: base.head.sizeBytes }
    shadow.transaction(() => shadow.workspace.replaceState(() => EMPTY_STATE), {
      durable: true,
      freesSpace: true,
      head,
    })
  }
  return {
    reset(): void {
      refuseOptions(arguments, 0, 'reset')
      resetOnto(begin('reset'))
    },

    merge(): void {
      refuseOptions(arguments, 0, 'merge')
      const old = begin('merge')
      const { owner } = old
      const target = owner.shadow
      owner.checkWritable()
      target.refuseInTransaction('merge')
      const { state, sizeBytes } = shadow.freeze()
      if (!sameId(target.contentId, old.head.contentId)) {
        throw new PagesealError(
          'PROTECTED',
          'The base has changed since the overlay was made; save the overlay with backup',
        )
      }
      const copy = (): void => {
        for (const steps = copyChanges(shadow.reader, EMPTY_STATE, state, target.workspace); !steps.next().done;);
      }
      target.transaction(copy, { durable: true, head: { sizeBytes } })

      const base = owner.freeze()
      session.rebase(base)
      resetOnto(base)
    },
  }
}
