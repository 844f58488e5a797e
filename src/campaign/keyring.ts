// The secrets of a file under test. Each secret is named by a letter, and a set of them by their letters in the order
// of their keyslots. A change of the set lies between the marks `rekeying <set>` and `rekeyed <set>`.
import { hasCode } from '../base/errors.js'
import type { Mark } from '../crash/index.js'
import type { Keys } from '../file/keys.js'
import { restoreHeader } from '../file/restore-header.js'
import { readHeader } from '../luks/header/header.js'
import { unlock } from '../luks/keyslots/unlock.js'
import type { Medium } from '../scm/media/medium.js'
import { demand } from './audit.js'

/** What a reference model has worked out from the marks. */
interface SecretHistory {
  /** The sets of secrets that the file may have. */
  readonly secrets: readonly string[]
  /** Every secret that it has ever been given. */
  readonly knownSecrets: string
}

export function keyOf(name: string): Buffer {
  return Buffer.alloc(32, name)
}

export class Keyring {
  /** The set that opens the file. */
  secrets: string = 'a'
  /** The one of them that is used to open it. */
  private secret: string = 'a'
  private backup: { bytes: Uint8Array; secrets: string } | undefined
  private readonly history: SecretHistory
  private readonly mark: Mark

  constructor(history: SecretHistory, mark: Mark) {
    this.history = history
    this.mark = mark
  }

  get key(): Buffer {
    return keyOf(this.secret)
  }

  get otherKeys(): Buffer[] {
    return [...this.secrets.replace(this.secret, '')].map(keyOf)
  }

  get hasBackup(): boolean {
    return this.backup !== undefined
  }

  add(keys: Keys): Promise<void> {
    const name = this.unusedName()
    return this.rekey(this.secrets + name, () => keys.add({ key: keyOf(name) }))
  }

  async change(keys: Keys): Promise<void> {
    const name = this.unusedName()
    await this.rekey(this.secrets.replace(this.secret, name), () => keys.change({ key: keyOf(name) }))
    this.secret = name
  }

  /** Removes the last keyslot, unless that is the one in use. */
  async remove(keys: Keys): Promise<void> {
    const { secret, secrets } = this
    if (!secrets.endsWith(secret)) await this.rekey(secrets.slice(0, -1), () => keys.remove(secrets.length - 1))
  }

  saveBackup(keys: Keys): void {
    this.backup = { bytes: keys.backupHeader(), secrets: this.secrets }
  }

  discardBackup(): void {
    this.backup = undefined
  }

  /** The file must be closed. */
  async restoreBackup(medium: Medium): Promise<void> {
    const { bytes, secrets } = this.backup!
    await this.rekey(secrets, () => restoreHeader(medium, bytes, { key: keyOf(secrets[0]) }))
    this.secret = secrets[0]
  }

  /** Tries every known secret on an image. Exactly the set from before a change must work, or the set from after it. */
  async discover(medium: Medium): Promise<void> {
    const header = readHeader(medium)
    const byKeyslot: string[] = []
    for (const name of this.history.knownSecrets) {
      try {
        const { slot } = await unlock(medium, header, { key: keyOf(name) })
        byKeyslot[slot] = name
      } catch (error) {
        if (!hasCode(error, 'WRONG_KEY')) throw error
      }
    }
    const secrets = byKeyslot.join('')
    const allowed = this.history.secrets
    demand(allowed.includes(secrets), `The secrets "${secrets}" work, not "${allowed.join('" or "')}"`)
    this.secrets = secrets
    this.secret = secrets[0]
  }

  private unusedName(): string {
    return String.fromCharCode('a'.charCodeAt(0) + this.history.knownSecrets.length)
  }

  private async rekey(secrets: string, change: () => Promise<unknown>): Promise<void> {
    this.mark(`rekeying ${secrets}`)
    await change()
    this.mark(`rekeyed ${secrets}`)
    this.secrets = secrets
  }
}
