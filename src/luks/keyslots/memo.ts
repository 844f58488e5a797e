import { hash } from 'node:crypto'
import { toBase64 } from '../../base/bytes.js'
import { environmentOf } from '../../scm/environment.js'
import type { Medium } from '../../scm/media/medium.js'
import type { Source } from '../header/header-copy.js'
import type { Digest, Keyslot } from '../header/metadata.js'
import { answersOf, fingerprintOf } from '../remember.js'
import { loadMaterial, materialBytes, openKeyslot } from './keyslot.js'

/** Opens a keyslot on a medium. A simulation does the work once for each keyslot, content of its area and password. */
export async function tryKeyslot(
  source: Source,
  slot: Keyslot,
  password: Uint8Array,
  digest: Digest,
): Promise<Uint8Array | undefined> {
  const open = (): Promise<Uint8Array | undefined> =>
    openKeyslot({ slot, material: loadMaterial(source, slot) }, password, digest)
  const answers = answersOf<Uint8Array | undefined>(environmentOf(source as Medium), 'keyslots')
  if (answers === undefined) return open()

  const area =
    fingerprintOf(source, Number(slot.area.offset), materialBytes(slot)) ?? hash('sha256', loadMaterial(source, slot))
  const inputs = JSON.stringify([slot, digest.hash, digest.iterations, digest.salt, digest.digest, toBase64(password)])
  const name = inputs + area
  if (!answers.has(name)) answers.set(name, await open())
  const volumeKey = answers.get(name)
  return volumeKey && new Uint8Array(volumeKey)
}
