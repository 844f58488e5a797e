// The two formats of import and export: JSON Lines of records, and one object of keys and values. An entry that cannot
// be a member of that object, because it is in a collection or its key is not text, goes in a list under `$pageseal`.
import { isUtf8 } from 'node:buffer'
import { badLine } from '../streams/text.js'
import type { JsonReader } from './reader.js'
import { keyToJson, TAG } from './tagged.js'

export const FORMATS = ['jsonl', 'json'] as const
export type Format = (typeof FORMATS)[number]

export interface Entry {
  /** Null for the store's own keys. */
  readonly collection: string | null
  readonly key: Buffer
  readonly value: unknown
}

/** An entry on its way out, with its value as JSON. */
export interface SpeltEntry extends Omit<Entry, 'value'> {
  readonly json: string
}

type Visit = (entry: Entry, line: number) => void

const RECORD = 'a record is an object with "key", "value" and perhaps "collection"'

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
    visit({ collection: null, key: keyFrom(name, line), value: reader.value() }, line)
  })
  if (reader.peek() !== '') reader.failAtNext('the input goes on after its object; for JSON Lines, give --format jsonl')
}

function readRecord(reader: JsonReader, rule: string, visit: Visit): void {
  const fields = new Map<string, unknown>()
  if (reader.peek() !== '{') reader.failAtNext(rule)
  const { line } = reader
  reader.beginEntry()
  reader.members((name) => {
    if (!['collection', 'key', 'value'].includes(name)) reader.fail(`a member has an unknown name; ${rule}`)
    if (fields.has(name)) reader.fail('a record has the same name twice')
    fields.set(name, reader.value())
  })
  const collection = fields.get('collection') ?? null
  if (!fields.has('key') || !fields.has('value')) throw badLine(line, rule)
  if (collection !== null && typeof collection !== 'string') throw badLine(line, 'the collection must be a string')
  visit({ collection, key: keyFrom(fields.get('key'), line), value: fields.get('value') }, line)
}

function keyFrom(key: unknown, line: number): Buffer {
  if (Buffer.isBuffer(key)) return key
  if (typeof key === 'string' && key.isWellFormed()) return Buffer.from(key)
  throw badLine(line, 'the key must be a string of valid Unicode, or bytes')
}

export function recordToJson({ collection, key, json }: SpeltEntry): string {
  const place = collection === null ? '' : `"collection":${JSON.stringify(collection)},`
  return `{${place}"key":${keyToJson(key)},"value":${json}}`
}

/** Gives the entries that pass a test, and reads no value of the others. */
export type EntrySource = (wanted: (collection: string | null, key: Buffer) => boolean) => Iterable<SpeltEntry>

export function* writeEntries(source: EntrySource, format: Format): Generator<string> {
  if (format === 'jsonl') {
    for (const entry of source(() => true)) yield `${recordToJson(entry)}\n`
    return
  }
  const isMember = (collection: string | null, key: Buffer): boolean => {
    return collection === null && isUtf8(key) && key.toString() !== TAG
  }
  let [members, records] = [0, 0]
  const separator = (): string => (members++ === 0 ? '\n  ' : ',\n  ')
  yield '{'
  for (const { key, json } of source(isMember)) yield `${separator()}${keyToJson(key)}: ${json}`
  for (const entry of source((collection, key) => !isMember(collection, key))) {
    yield `${records++ === 0 ? `${separator()}"${TAG}": [` : ','}\n    ${recordToJson(entry)}`
  }
  yield records === 0 ? '\n}\n' : '\n  ]\n}\n'
}
