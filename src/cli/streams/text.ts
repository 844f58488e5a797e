// Text files as people and Windows save them: UTF-8 or UTF-16, with or without a byte-order mark, with any line ends.
import { isUtf8 } from 'node:buffer'
import { CommandError } from '../failure.js'

type Encoding = 'UTF-8' | 'UTF-16LE' | 'UTF-16BE'

/** Enough to tell the encodings apart. */
const HEAD_BYTES = 4

/** `problem` never quotes the input, which may be secret. */
export function badLine(line: number, problem: string): CommandError {
  return new CommandError('BAD_INPUT', `Line ${line}: ${problem}`)
}

/** Gives the text in pieces, with every line end as `\n`. Bytes that are not text are refused, never replaced. */
export function* decodeText(chunks: Iterable<Uint8Array>): Generator<string> {
  let encoding: Encoding | undefined
  let rest: Buffer = Buffer.alloc(0)
  let line = 1
  let previous = ''
  const take = (last: boolean): string => {
    encoding ??= detect(rest)
    const end = last ? rest.length : wholeCharacters(rest, encoding)
    const { text, valid } = decode(rest.subarray(0, end), encoding)
    rest = rest.subarray(end)
    const skip = previous === '' ? text[0] === '\ufeff' : previous === '\r' && text[0] === '\n'
    previous = text.at(-1) ?? previous
    const piece = text.slice(skip ? 1 : 0).replace(/\r\n?/g, '\n')
    for (let at = piece.indexOf('\n'); at >= 0; at = piece.indexOf('\n', at + 1)) line++
    if (!valid) throw badLine(line, `the text is not valid ${encoding}; save the file as UTF-8`)
    return piece
  }
  for (const chunk of chunks) {
    rest = Buffer.concat([rest, chunk])
    if (rest.length >= HEAD_BYTES) yield take(false)
  }
  yield take(true)
}

/** Without a byte-order mark, UTF-16 shows by the zero half of its first character, which in our formats is ASCII. */
function detect(bytes: Buffer): Encoding {
  const head = bytes.toString('hex', 0, HEAD_BYTES)
  if (/^(0000|(..00|fffe)0000)/.test(head)) throw badLine(1, 'this is UTF-32, or not text; save the file as UTF-8')
  if (/^(fffe|..00)/.test(head)) return 'UTF-16LE'
  return /^(feff|00)/.test(head) ? 'UTF-16BE' : 'UTF-8'
}

/** The length without a last character that the next chunk may go on with. */
function wholeCharacters(bytes: Buffer, encoding: Encoding): number {
  if (encoding === 'UTF-8') {
    const lead = bytes.subarray(-3).findLastIndex((byte) => byte >= 0xc0)
    return lead < 0 ? bytes.length : bytes.length - 3 + lead
  }
  const end = bytes.length & ~1
  const isHighSurrogate = (bytes[end - (encoding === 'UTF-16LE' ? 1 : 2)] & 0xfc) === 0xd8
  return isHighSurrogate ? end - 2 : end
}

/** The text up to the first invalid byte. */
function decode(bytes: Buffer, encoding: Encoding): { text: string; valid: boolean } {
  if (encoding === 'UTF-8') {
    if (isUtf8(bytes)) return { text: bytes.toString(), valid: true }
    const repaired = Buffer.from(bytes.toString())
    const fault = repaired.findIndex((byte, index) => byte !== bytes[index])
    return { text: bytes.toString('utf8', 0, fault), valid: false }
  }
  const units = bytes.subarray(0, bytes.length & ~1)
  const text = (encoding === 'UTF-16BE' ? units.swap16() : units).toString('utf16le')
  if (text.isWellFormed()) return { text, valid: units.length === bytes.length }
  return { text: text.slice(0, text.search(/\p{Surrogate}/u)), valid: false }
}
