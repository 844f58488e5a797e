/**
 * What a file may hold, worked out from marks alone:
 *
 *   trying <digest>        these contents may be seen from now on; attempts are numbered from 0
 *   durable <n> <commit>   nothing from before attempt n may be seen, nor a lower commit number
 *   creating, opening, closed
 *   rekeying <secrets>, rekeyed <secrets>
 */
export class Promises {
  readonly attempts: string[] = []
  leastCommit: number = 0
  /** Some call has reported the file as created. */
  exists: boolean = false
  creations: number = 0
  closed: boolean = false
  /** Each is a letter for each keyslot, in order. One of them is the truth. */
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
        return void this.attempts.push(first)
      case 'durable':
        this.oldest = Math.max(this.oldest, Number(first))
        this.leastCommit = Math.max(this.leastCommit, Number(second))
        this.exists = true
        return
      case 'creating':
        return void this.creations++
      case 'opening':
      case 'closed':
        this.closed = verb === 'closed'
        return
      case 'rekeying':
        this.knownSecrets = [...new Set(this.knownSecrets + first)].join('')
        return void this.secrets.push(first)
      case 'rekeyed':
        this.secrets = [first]
        return
      default:
        throw new Error(`Unknown mark "${text}"`)
    }
  }
}
