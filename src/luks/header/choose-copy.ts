// Chooses between the two copies of a header.
import { PagesealError } from '../../base/errors.js'
import { type Copy, COPY_SIZES, type Fault, readCopy, type Source } from './header-copy.js'

export interface Copies {
  readonly newest: Copy
  /** Where `newest` lies, and where the other copy belongs. */
  readonly newestOffset: number
  readonly otherOffset: number
  /** False if the other copy is lost, damaged or older. */
  readonly agree: boolean
}

export function readCopies(source: Source): Copies {
  const primary = readCopy(source, 0)
  refuseOtherVersion(primary)
  if ('fault' in primary) return findSecondary(source, primary)
  const { copyBytes } = primary
  const secondary = readCopy(source, copyBytes, primary)
  refuseOtherVersion(secondary)
  if (!('fault' in secondary) && secondary.sequence > primary.sequence) {
    return { newest: secondary, newestOffset: copyBytes, otherOffset: 0, agree: false }
  }
  const agree = !('fault' in secondary) && secondary.sequence === primary.sequence && secondary.json === primary.json
  return { newest: primary, newestOffset: 0, otherOffset: copyBytes, agree }
}

/** Without the primary the size of a copy is unknown, so every size is tried. */
function findSecondary(source: Source, primary: Fault): Copies {
  let secondary: Fault = { fault: 'absent' }
  for (const offset of COPY_SIZES) {
    const copy = readCopy(source, offset)
    if (!('fault' in copy)) return { newest: copy, newestOffset: offset, otherOffset: 0, agree: false }
    refuseOtherVersion(copy)
    if (secondary.fault === 'absent') secondary = copy
  }
  if (primary.fault === 'absent' && secondary.fault === 'absent') {
    throw new PagesealError('UNKNOWN_FORMAT', 'This is not a Pageseal file or a LUKS2 image; check the path')
  }
  // A later version may have a checksum of another kind, so a failed checksum does not prove damage. The version is
  // believed unless the second copy says that it is version 2.
  if (primary.fault === 'version' && primary.version > 0 && secondary.fault !== 'damaged') {
    throw otherVersion(primary.version)
  }
  const advice = hasIntactCopy(source)
    ? 'A checksum holds, so a program wrote this: undo its last change, or restore the whole file'
    : 'Restore a header backup, or the whole file'
  throw new PagesealError(
    'CORRUPT',
    `Both copies of the key header are unusable: the first ${describe(primary)} and the second ` +
      `${describe(secondary)}. ${advice}`,
  )
}

/** Whether any copy passes its checksum, even one whose metadata we refuse. */
export function hasIntactCopy(source: Source): boolean {
  return [0, ...COPY_SIZES].some((offset) => {
    const copy = readCopy(source, offset)
    return !('fault' in copy) || (copy.fault === 'damaged' && copy.intact === true)
  })
}

function describe(fault: Fault): string {
  if (fault.fault === 'damaged') return fault.reason
  return fault.fault === 'absent' ? 'is missing' : 'has a bad version'
}

/** A sound header of another version must never be taken for damage, or a repair would overwrite it. */
function refuseOtherVersion(copy: Copy | Fault): void {
  if ('fault' in copy && copy.fault === 'version' && copy.certain) throw otherVersion(copy.version)
}

function otherVersion(version: number): PagesealError {
  const advice = version === 1 ? 'convert it with "cryptsetup convert --type luks2"' : 'try a newer Pageseal'
  return new PagesealError('UNSUPPORTED', `This is a LUKS${version} header and only LUKS2 is supported; ${advice}`)
}
