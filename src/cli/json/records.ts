// The two formats of import and export: JSON Lines of records, and one object of keys and values. An entry that cannot
// be a member of that object goes in a list under `$pageseal`: it is in a collection, expires, or has a binary key.
import { isUtf8 } from 'node:buffer'
import { NEVER } from '../../store/btree/node.js'
import { badLine } from '../streams/text.js'
import { keyToJson, type TupleFlag, tupleFromJson } from './keys.js'
import type { JsonReader } from './reader.js'
import { LonePart, TAG } from './tagged.js'
import { timeFromJson } from './time.js'

export const FORMATS = ['jsonl', 'json'] as const
export type Format = (typeof FORMATS)[number]

export interface Entry {
  /** Null for the store's own keys. */
  readonly collection: string | null
  readonly key: Buffer
  readonly value: unknown
  /** In milliseconds since 1970, or `NEVER`. */
  readonly expiry: number
}

/** An entry on its way out. */
export interface OutgoingEntry extends Omit<Entry, 'value'> {
  valueToJson(): string
}

type Visit = (entry: Entry, line: number) => void

const RECORD = 'a record is an object with "key", "value" and perhaps "collection" and "expires"'

export function readEntries(reader: JsonReader, format: Format, visit: Visit): void {
  if (format === 'json') return readObject(reader, visit)
  while (reader.peek() !== '') {
    if (reader.peek() === '[') reader.fail('this is an array; give each record a line of its own, as jq -c ".[]" does')
    reader.onOneLine(() => {
      readRecord(reader, `${RECORD}, on one line; for one JSON object, give --format json`, visit)
      if (reader.peek() !== '' && reader.peek() !== '\n') reader.failAtNext('the line goes on after its record')
    })
  }
}

function readObject(reader: JsonReader, visit: Visit): void {
  if (reader.peek() === '') reader.fail('the input is empty; expected one JSON object of keys and values')
  if (reader.peek() !== '{') reader.failAtNext('expected one JSON object of keys and values')
  reader.members((name) => {
    if (name === TAG) return reader.items(() => readRecord(reader, RECORD, visit))
    const { line } = reader
    reader.beginEntry()
    visit({ collection: null, key: keyFrom(name, line), value: reader.value(), expiry: NEVER }, line)
  })
  if (reader.peek() !== '') reader.failAtNext('the input goes on after its object; for JSON Lines, give --format jsonl')
}

function readRecord(reader: JsonReader, rule: string, visit: Visit): void {
  const fields = new Map<string, unknown>()
  if (reader.peek() !== '{') reader.failAtNext(rule)
  const { line } = reader
  reader.beginEntry()
  reader.members((name) => {
    if (!['collection', 'key', 'value', 'expires'].includes(name)) reader.fail(`a member has an unknown name; ${rule}`)
    if (fields.has(name)) reader.fail('a record has the same name twice')
    fields.set(name, name === 'key' ? reader.key() : reader.value())
  })
  const collection = fields.get('collection') ?? null
  if (!fields.has('key') || !fields.has('value')) throw badLine(line, rule)
  if (collection !== null && typeof collection !== 'string') throw badLine(line, 'the collection must be a string')
  const key = keyFrom(fields.get('key'), line)
  visit({ collection, key, value: fields.get('value'), expiry: expiryFrom(fields.get('expires') ?? null, line) }, line)
}

function keyFrom(key: unknown, line: number): Buffer {
  if (Buffer.isBuffer(key)) return key
  if (typeof key === 'string' && key.isWellFormed()) return Buffer.from(key)
  if (!Array.isArray(key) && !(key instanceof LonePart)) {
    throw badLine(line, 'the key must be a string of valid Unicode, bytes, or a tuple such as ["user",7]')
  }
  try {
    return tupleFromJson(key)
  } catch (error) {
    throw error instanceof TypeError || error instanceof RangeError ? badLine(line, `the ${error.message}`) : error
  }
}

/** A number is refused: if seconds were taken for milliseconds, the entry would be skipped as expired. */
function expiryFrom(expires: unknown, line: number): number {
  const expiry = expires === null ? NEVER : timeFromJson(expires)
  if (expiry === undefined)
    throw badLine(line, '"expires" must be a time with its zone, such as "2030-01-31T12:00:00Z"')
  return expiry
}

export function recordToJson({ collection, key, expiry, valueToJson }: OutgoingEntry, flags: TupleFlag): string {
  const place = collection === null ? '' : `"collection":${JSON.stringify(collection)},`
  const expires = expiry === NEVER ? '' : `,"expires":"${new Date(expiry).toISOString()}"`
  return `{${place}"key":${keyToJson(key, flags)},"value":${valueToJson()}${expires}}`
}

export interface EntrySource {
  /** The entries that name no collection. It may be called twice. */
  own(): Iterable<OutgoingEntry>
  inCollections(): Iterable<OutgoingEntry>
}

export function writeEntries(source: EntrySource, format: Format, flags: TupleFlag): Iterable<string> {
  return format === 'jsonl' ? writeLines(source, flags) : writeObject(source, flags)
}

function* writeLines(source: EntrySource, flags: TupleFlag): Generator<string> {
  for (const entry of source.own()) yield `${recordToJson(entry, flags)}\n`
  for (const entry of source.inCollections()) yield `${recordToJson(entry, flags)}\n`
}

function* writeObject(source: EntrySource, flags: TupleFlag): Generator<string> {
  const isMember = ({ key, expiry }: OutgoingEntry): boolean =>
    expiry === NEVER && isUtf8(key) && key.toString() !== TAG
  let [members, records] = [0, 0]
  let hasOwnRecords = false
  const separator = (): string => (members++ === 0 ? '\n  ' : ',\n  ')
  const listed = (entry: OutgoingEntry): string => {
    return `${records++ === 0 ? `${separator()}"${TAG}": [` : ','}\n    ${recordToJson(entry, flags)}`
  }
  yield '{'
  for (const entry of source.own()) {
    if (isMember(entry)) yield `${separator()}${keyToJson(entry.key, flags)}: ${entry.valueToJson()}`
    else hasOwnRecords = true
  }
  if (hasOwnRecords) for (const entry of source.own()) if (!isMember(entry)) yield listed(entry)
  for (const entry of source.inCollections()) yield listed(entry)
  yield records === 0 ? '\n}\n' : '\n  ]\n}\n'
}
