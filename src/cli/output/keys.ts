// Keys in lines of text. A pipe or a file gets all of a key, and a terminal only the two ends of a very long one.
import { isUtf8 } from 'node:buffer'
import { quote } from '../../base/arguments.js'
import { type TupleFlag, tupleToJson } from '../json/keys.js'

const MAX_SHOWN_BYTES = 1024
const HEAD_CHARACTERS = 60
const TAIL_CHARACTERS = 20

const inHex = (key: Buffer): string => `0x${key.toString('hex')}`

export function isShortened(key: Buffer): boolean {
  return key.length > MAX_SHOWN_BYTES && process.stdout.isTTY === true
}

function fitted(key: Buffer, text: string): string {
  if (!isShortened(key)) return text
  // A cut may split a surrogate pair.
  const ends = `${text.slice(0, HEAD_CHARACTERS)}...${text.slice(-TAIL_CHARACTERS)}`.replace(/\p{Surrogate}/gu, '')
  return `${ends} (${key.length} bytes)`
}

/** As `--tuple` takes it. A key that is no tuple is in hexadecimal, since text in quotes would pass for one. */
export function describeTuple(key: Buffer): string {
  return fitted(key, tupleToJson(key) ?? inHex(key))
}

export function describeKey(key: Buffer, { tuple }: TupleFlag = {}): string {
  if (isUtf8(key)) return fitted(key, quote(key.toString()))
  return fitted(key, (tuple && tupleToJson(key)) || inHex(key))
}
