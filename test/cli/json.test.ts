import fc from 'fast-check'
import { expect, test } from 'vitest'
import { keyFromArgument } from '../../src/cli/arguments/keys.js'
import { keyToJson, tupleToJson } from '../../src/cli/json/keys.js'
import { JsonReader } from '../../src/cli/json/reader.js'
import { readEntries } from '../../src/cli/json/records.js'
import { toJson } from '../../src/cli/json/tagged.js'
import { decodeText } from '../../src/cli/streams/text.js'
import { encodeTuple } from '../../src/store/encoding/tuple.js'

function* cut(bytes, size) {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size)
}
const parse = (text, size = 1000) => new JsonReader(decodeText(cut(Buffer.from(text), size))).value()
function entries(input, format, size = 1000) {
  const found = []
  const reader = new JsonReader(decodeText(cut(Buffer.from(input), size)))
  readEntries(reader, format, ({ key, value }, line) => found.push([line, key.toString(), value]))
  return found
}

test('any value comes back from its JSON, wherever the chunks end', () => {
  const options = { withBigInt: true, withDate: true, withMap: true, withSet: true, withTypedArray: true }
  const key = fc.oneof(fc.string(), fc.constantFrom('$pageseal', '__proto__', 'value'))
  const values = fc.anything({ ...options, key, withSparseArray: true, stringUnit: 'binary' })
  fc.assert(
    fc.property(values, fc.integer({ min: 1, max: 9 }), (generated, size) => {
      const value = structuredClone(generated)
      expect(parse(toJson(value), size)).toStrictEqual(value)
    }),
    { seed: 1, numRuns: 500 },
  )
})

function record(members) {
  const found = []
  readEntries(new JsonReader([`{"value":1,${members}}`]), 'jsonl', (entry) => found.push(entry))
  return found[0]
}

test('any tuple key comes back from a record and from an argument, and is bytes unless tuples are asked for', () => {
  const odd = fc.constantFrom(-0, NaN, 2 ** 60, 7n, '', '[', new Date(8.64e15))
  const text = fc.string({ unit: 'binary' })
  const part = fc.oneof(
    odd,
    text,
    fc.double(),
    fc.bigInt(),
    fc.boolean(),
    fc.date({ noInvalidDate: true }),
    fc.uint8Array(),
  )
  fc.assert(
    fc.property(fc.oneof(part, fc.array(part, { maxLength: 4 })), (tuple) => {
      const key = Buffer.from(encodeTuple(tuple, 'key', false))
      const json = keyToJson(key, { tuple: true })
      expect(record(`"key":${json}`).key).toEqual(key)
      for (const text of [json, tupleToJson(key)]) expect(keyFromArgument(text, { tuple: true })).toEqual(key)
      expect(JSON.parse(keyToJson(key, {}))).toEqual({ $pageseal: 'bytes', value: key.toString('base64') })
    }),
    { seed: 1, numRuns: 500 },
  )
})

test('an expiry or a date may be in any zone, and an expiry may be null', () => {
  const times = ['2030-01-31T12:00:00.000Z', '2030-01-31T07:00-0500', '2030-02-01 01:00:00.000000+13:00', null]
  const noon = Date.UTC(2030, 0, 31, 12)
  const expiries = times.map((time) => record(`"key":"a","expires":${JSON.stringify(time)}`).expiry)
  expect(expiries).toEqual([noon, noon, noon, Infinity])
  for (const time of times.slice(0, 3)) expect(parse(`{"$pageseal":"date","value":"${time}"}`)).toEqual(new Date(noon))
  expect(() => parse('{"$pageseal":"date","value":"2030-01-31T12:00:00.0001Z"}')).toThrow('not one that export writes')
  expect(record('"key":"a","expires":"+010889-01-01T00:00:00.000Z"').expiry).toBe(Date.UTC(10889, 0))
})

test('every encoding and line end gives the same entries and lines, wherever the chunks end', () => {
  const text = '{"key":"é","value":"😀€"}\n\n {"key":"b","value":[1.50]}'
  const utf16 = (form) => Buffer.from(form, 'utf16le')
  const forms = ['\n', '\r\n', '\r'].flatMap((end) => ['', '\ufeff'].map((mark) => mark + text.replaceAll('\n', end)))
  for (const bytes of forms.flatMap((form) => [Buffer.from(form), utf16(form), utf16(form).swap16()])) {
    for (const size of [1, 2, 3, 5, 1000]) {
      expect(entries(bytes, 'jsonl', size)).toEqual([
        [1, 'é', '😀€'],
        [3, 'b', [1.5]],
      ])
    }
  }
})

test('no number is rounded, and __proto__ is an ordinary name', () => {
  expect(parse('[9007199254740991,9007199254740993,-0,0.1,1E3,1e+21,0.0,120.0e-2]')).toEqual([
    2 ** 53 - 1,
    9007199254740993n,
    -0,
    0.1,
    1000,
    1e21,
    0,
    1.2,
  ])
  for (const text of ['1e400', '1e-400', '0.12345678901234567890', '9007199254740993.0']) {
    expect(() => parse(text)).toThrow('would round')
  }
  expect(Object.entries(parse('{"__proto__":{"a":1}}'))).toEqual([['__proto__', { a: 1 }]])
})

test.each([
  ['jsonl', '{"key":"hush","value":hush}', 'not valid JSON'],
  ['jsonl', '{"key":"hush","value":1\n}', 'the line ends'],
  ['jsonl', '{"key":"hush","value":"hush', 'no closing quote'],
  ['jsonl', '{"key":"hush","value":"\\hush"}', 'escape'],
  ['jsonl', '{"key":"hush"}', 'a record is'],
  ['jsonl', '{"hush":1}', '--format json'],
  ['jsonl', '{"key":7,"value":1}', 'the key must be'],
  ['jsonl', '{"key":"\\ud800","value":1}', 'the key must be'],
  ['jsonl', '{"key":["hush",null],"value":1}', 'the key must be'],
  ['jsonl', '{"key":[["hush"]],"value":1}', 'the key must be'],
  ['jsonl', `{"key":["${'hush'.repeat(16_384)}"],"value":1}`, 'the key is longer'],
  ['jsonl', '{"key":"a","value":{"$pageseal":"tuple","value":"hush"}}', 'not one that export writes'],
  ['jsonl', '{"key":"hush","value":1,"expires":1900000000}', 'a time with its zone'],
  ['jsonl', '{"key":"hush","value":1,"expires":"2030-01-31T12:00:00"}', 'a time with its zone'],
  ['jsonl', '{"key":"hush","value":1,"expires":"2030-02-30T12:00:00Z"}', 'a time with its zone'],
  ['jsonl', '{"key":"a","value":{"hush":1,"hush":2}}', 'twice'],
  ['jsonl', '{"key":"a","value":{"$pageseal":"bytes","value":"hush!"}}', 'not one that export writes'],
  ['jsonl', '{"key":"hush","value":[{"$pageseal":"stored","value":"AQ=="}]}', 'not one that export writes'],
  ['jsonl', '{"key":"hush","value":{"$pageseal":"v8","value":"/38w"}}', 'newer runtime'],
  ['jsonl', `{"key":"a","value":${'['.repeat(2000)}`, 'nested'],
  ['jsonl', Buffer.from('{"key":"hush\xe9","value":1}', 'latin1'), 'not valid UTF-8'],
  ['jsonl', '# hush', 'no comments'],
  ['jsonl', '{"key":"a","value":1} // hush', 'no comments'],
  ['jsonl', '```json', 'code fence'],
  ['jsonl', '{"key":"a","value":1,"hush":2}', 'unknown name'],
  ['json', '{ /* hush */ }', 'no comments'],
  ['json', '```json', 'code fence'],
  ['json', '', 'is empty'],
  ['json', '{"hush":1,}', 'no comma'],
  ['json', '{"hush":1', 'the input ends'],
  ['json', '{"hush":1}{}', '--format jsonl'],
  ['json', '["hush"]', 'one JSON object'],
])('malformed %s, case %#, names its line and not its content', (format, text, cause) => {
  const read = () => entries(Buffer.concat([Buffer.from('\r\n\n'), Buffer.from(text)]), format)
  expect(read).toThrow(new RegExp(`^Line 3: (?!.*hush).*${cause}`))
})
