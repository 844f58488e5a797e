// A crash simulation opens the same keyslot thousands of times. An answer is reused only when every input to it is
// the same, byte for byte, so a torn area or a wrong secret is still found out.
import { environmentOf } from '../scm/environment.js'
import type { Medium } from '../scm/medium.js'
import { sameBytes } from './bytes.js'
import type { Source } from './copy.js'
import { loadMaterial, openKeyslot } from './keyslot.js'
import type { Digest, Keyslot } from './metadata.js'

interface Answer {
  readonly password: Uint8Array
  readonly material: Uint8Array
  readonly volumeKey: Uint8Array | undefined
}

/** Each answer holds a whole area, and a simulation can tear one in endless ways. */
const ANSWERS_PER_KEYSLOT = 16

/** Loads this small reuse freed memory; a whole area at once costs several times as much in page faults. */
const PIECE_BYTES = 16_384

/** Opens a keyslot on a medium. Outside a simulation nothing is remembered. */
export async function tryKeyslot(
  source: Source,
  slot: Keyslot,
  password: Uint8Array,
  digest: Digest,
): Promise<Uint8Array | undefined> {
  const { memo } = environmentOf(source as Medium)
  if (memo === undefined) return openKeyslot({ slot, material: loadMaterial(source, slot) }, password, digest)

  const name = `keyslot ${JSON.stringify([slot, digest.hash, digest.iterations, digest.salt, digest.digest])}`
  const answers = (memo.get(name) ?? []) as Answer[]
  let answer = answers.find((old) => sameBytes(old.password, password) && holds(source, slot, old.material))
  if (answer === undefined) {
    const material = loadMaterial(source, slot)
    const volumeKey = await openKeyslot({ slot, material }, password, digest)
    answer = { password: new Uint8Array(password), material, volumeKey }
  }
  memo.set(name, [answer, ...answers.filter((other) => other !== answer)].slice(0, ANSWERS_PER_KEYSLOT))
  return answer.volumeKey && new Uint8Array(answer.volumeKey)
}

function holds(source: Source, slot: Keyslot, material: Uint8Array): boolean {
  for (let done = 0; done < material.length; done += PIECE_BYTES) {
    const piece = material.subarray(done, done + PIECE_BYTES)
    if (!sameBytes(source.load(Number(slot.area.offset) + done, piece.length), piece)) return false
  }
  return true
}
