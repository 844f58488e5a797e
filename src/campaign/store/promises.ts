/**
 * What a file may hold, worked out from marks alone:
 *
 *   trying <digest>        these contents may be seen from now on; attempts are numbered from 0
 *   durable <n> <commit>   nothing from before attempt n may be seen, nor a lower commit number
 *   creating, opening      such a call has begun
 *   closed                 a close has returned
 *   full, freed            the file cannot grow from now on, or can again
 *   rekeying <secrets>     this set of secrets may be the file's from now on
 *   rekeyed <secrets>      no other set may be
 */
export class Promises {
  readonly attempts: string[] = []
  leastCommit: number = 0
  /** Some call has reported the file as created. */
  exists: boolean = false
  creations: number = 0
  closed: boolean = false
  isDiskFull: boolean = false
  /** The file opens with exactly one of these sets of secrets. `Keyring` says how they are written. */
  secrets: string[] = ['a']
  knownSecrets: string = 'a'
  private oldest: number = 0

  constructor(marks: readonly string[]) {
    for (const text of marks) this.apply(text)
  }

  /** The digests of the contents that may be seen, oldest first. */
  get allowed(): string[] {
    return this.attempts.slice(this.oldest)
  }

  apply(text: string): void {
    const [verb, first, second] = text.split(' ')
    switch (verb) {
      case 'trying':
        this.attempts.push(first)
        return
      case 'durable':
        this.oldest = Math.max(this.oldest, Number(first))
        this.leastCommit = Math.max(this.leastCommit, Number(second))
        this.exists = true
        return
      case 'creating':
        this.creations++
        return
      case 'opening':
      case 'closed':
        this.closed = verb === 'closed'
        return
      case 'full':
      case 'freed':
        this.isDiskFull = verb === 'full'
        return
      case 'rekeying':
        this.knownSecrets = [...new Set(this.knownSecrets + first)].join('')
        this.secrets.push(first)
        return
      case 'rekeyed':
        this.secrets = [first]
        return
      default:
        throw new Error(`Unknown mark "${text}"`)
    }
  }
}
