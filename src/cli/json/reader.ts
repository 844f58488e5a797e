// JSON from a stream of text. Unlike JSON.parse it holds one value at a time, rounds no number, drops no member, and
// names the line of an error without quoting it.
import { badLine } from '../streams/text.js'
import { MAX_DEPTH, MAX_ENTRY_CHARACTERS, type Position, revive, TAG } from './tagged.js'

// eslint-disable-next-line no-control-regex
const STRING_STOP = /["\\\x00-\x1f]/g
const WORD_STOP = /[^\w.+-]/g
const NUMBER = /^-?(0|[1-9]\d*)(?:\.(\d+))?(?:[eE]([+-]?\d+))?$/
const LITERALS: ReadonlyMap<string, unknown> = new Map(Object.entries({ true: true, false: false, null: null }))

export class JsonReader {
  line: number = 1
  /** How many integers were too large for a double, and so became BigInts. */
  bigIntegers: number = 0
  /** While set, a line end is not white space. */
  private withinLine: boolean = false
  private readonly pieces: Iterator<string>
  private text: string = ''
  private at: number = 0
  /** Characters since `beginEntry`, up to the start of `text`. */
  private entryLength: number = 0

  constructor(pieces: Iterable<string>) {
    this.pieces = pieces[Symbol.iterator]()
  }

  fail(problem: string): never {
    throw badLine(this.line, problem)
  }

  /** Fails at an unexpected character. A comment or a Markdown code fence is named as such, in place of `problem`. */
  failAtNext(problem: string): never {
    const next = this.peek()
    if (next === '/' || next === '#') this.fail('JSON has no comments; remove this one')
    return this.fail(next === '`' ? 'a Markdown code fence is not JSON; remove it' : problem)
  }

  /** Starts the count towards the limit on what is held in memory. */
  beginEntry(): void {
    this.entryLength = -this.at
  }

  /** Runs `read` with line ends not counting as white space, so that it cannot go past the present line. */
  onOneLine(read: () => void): void {
    this.withinLine = true
    try {
      read()
    } finally {
      this.withinLine = false
    }
  }

  /** The next character that is not white space, which stays unread. Empty at the end. */
  peek(): string {
    for (; this.fill(); this.at++) {
      const character = this.text[this.at]
      if (character === '\n' && !this.withinLine) this.line++
      // Files that were joined have a byte-order mark in the middle.
      else if (character !== ' ' && character !== '\t' && character !== '\ufeff') return character
    }
    return ''
  }

  /** Reads an object, and leaves each member's value for `visit` to read. */
  members(visit: (name: string) => void): void {
    this.sequence('{', '}', () => {
      if (this.peek() !== '"') this.unexpected('a name in double quotes')
      const name = this.string()
      if (!this.take(':')) this.unexpected('a colon')
      visit(name)
    })
  }

  /** Reads an array, and leaves each item for `visit` to read. */
  items(visit: () => void): void {
    this.sequence('[', ']', visit)
  }

  /** As `value`, but it also takes the tag of a tuple. */
  key(): unknown {
    return this.peek() === '{' ? this.object(0, 'key') : this.value()
  }

  value(depth: number = 0): unknown {
    if (depth > MAX_DEPTH) this.fail(`the value is nested more than ${MAX_DEPTH} deep`)
    const first = this.peek()
    if (first === '"') return this.string()
    if (first === '{') return this.object(depth, depth === 0 ? 'value' : 'inside')
    if (first !== '[') return this.word()
    const items: unknown[] = []
    this.items(() => items.push(this.value(depth + 1)))
    return items
  }

  private object(depth: number, position: Position): unknown {
    const object: Record<string, unknown> = {}
    this.members((name) => {
      if (Object.hasOwn(object, name)) this.fail('an object has the same name twice')
      const value = this.value(depth + 1)
      if (name !== '__proto__') object[name] = value
      else Object.defineProperty(object, name, { value, enumerable: true, writable: true, configurable: true })
    })
    if (!Object.hasOwn(object, TAG)) return object
    return revive(object, position, (problem) => this.fail(problem))
  }

  private sequence(open: string, close: string, visit: () => void): void {
    if (!this.take(open)) this.unexpected(open)
    if (this.take(close)) return
    for (visit(); this.take(','); visit()) {
      if (this.peek() === close) this.fail(`JSON allows no comma before ${close}`)
    }
    if (!this.take(close)) this.unexpected(`a comma or ${close}`)
  }

  private string(): string {
    let raw = ''
    let escaped = false
    for (this.at++; ; escaped = true) {
      raw += this.until(STRING_STOP)
      const stop = this.next()
      if (stop === '"') break
      if (stop === '' || stop === '\n') this.fail('a string has no closing quote')
      if (stop !== '\\') this.fail('a string holds a control character that is not escaped')
      raw += stop + this.next()
    }
    try {
      return escaped ? (JSON.parse(`"${raw}"`) as string) : raw
    } catch {
      return this.fail('a string has an escape that JSON does not know')
    }
  }

  private word(): unknown {
    const word = this.until(WORD_STOP)
    if (LITERALS.has(word)) return LITERALS.get(word)
    if (/^(NaN|-?Infinity)$/.test(word)) this.fail('JSON has no NaN or Infinity')
    if (!NUMBER.test(word)) return word === '' ? this.unexpected('a value') : this.fail('a value is not valid JSON')
    const number = Number(word)
    if (!/[.eE]/.test(word)) {
      if (Number.isSafeInteger(number)) return number
      this.bigIntegers++
      return BigInt(word)
    }
    const shortest = String(number)
    if (shortest === word || (Number.isFinite(number) && decimalOf(shortest) === decimalOf(word))) return number
    return this.fail('a double would round this number; shorten it, or put it in quotes')
  }

  private unexpected(wanted: string): never {
    const found = this.peek()
    const end = found === '' ? ', but the input ends' : found === '\n' ? ', but the line ends' : ''
    return this.failAtNext(`expected ${wanted}${end}`)
  }

  private take(character: string): boolean {
    if (this.peek() !== character) return false
    this.at++
    return true
  }

  private next(): string {
    return this.fill() ? this.text[this.at++] : ''
  }

  /** Reads up to a character that matches, or to the end. */
  private until(stop: RegExp): string {
    let taken = ''
    while (this.fill()) {
      stop.lastIndex = this.at
      const end = stop.test(this.text) ? stop.lastIndex - 1 : this.text.length
      taken += this.text.slice(this.at, end)
      this.at = end
      if (end < this.text.length) break
    }
    return taken
  }

  private fill(): boolean {
    while (this.at === this.text.length) {
      if (this.entryLength + this.at > MAX_ENTRY_CHARACTERS) this.fail('the entry is too long; a value holds 256 MiB')
      const piece = this.pieces.next()
      if (piece.done) return false
      this.entryLength += this.at
      this.text = piece.value
      this.at = 0
    }
    return true
  }
}

/** The same for every spelling of a magnitude, such as 1.50 and 15e-1. */
function decimalOf(number: string): string {
  const [, whole, fraction = '', exponent = '0'] = NUMBER.exec(number) as RegExpExecArray
  const digits = whole + fraction
  const first = digits.search(/[1-9]/)
  let end = digits.length
  while (digits[end - 1] === '0') end--
  return first < 0 ? '0' : `${digits.slice(first, end)}e${whole.length - first + Number(exponent)}`
}
