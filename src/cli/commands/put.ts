import { isUtf8 } from 'node:buffer'
import { type Command, Option } from 'commander'
import { MAX_VALUE_BYTES } from '../../store/encoding/output.js'
import { defineCommand } from '../arguments/define.js'
import { collectionOption, ON_A_STORE, type StoreFlags } from '../arguments/flags.js'
import { hexOption, keyFromArgument, tupleOption } from '../arguments/keys.js'
import { parseDuration, parsePath } from '../arguments/parsers.js'
import { CommandError } from '../failure.js'
import { keyspaceOf } from '../files/keyspace.js'
import { withStoreToFill } from '../files/new-file.js'
import { openByteStore, viewOpener } from '../files/view.js'
import { JsonReader } from '../json/reader.js'
import { report, warn } from '../output/print.js'
import { formatSize } from '../output/units.js'
import { type Input, openInput } from '../streams/input.js'
import { decodeText } from '../streams/text.js'

interface PutFlags extends StoreFlags {
  input?: string
  /** In milliseconds. */
  ttl?: number
  as?: 'text' | 'bytes' | 'json'
}

export function addPut(program: Command): void {
  const type = new Option('--as <type>', 'what the value is (default: text if it is UTF-8, else bytes)')
  defineCommand(program, {
    name: 'put',
    summary: 'Store a value under a key',
    details: 'A missing store is made. Other users can see arguments, so give a secret value by a pipe or --input.',
    examples: [
      'pageseal put app.pgs theme dark',
      `pageseal put app.pgs window '{"width":800}' --as json`,
      `pageseal put app.pgs '["session",7]' open --tuple --ttl 30m`,
      'pageseal put app.pgs me.jpg --input photo.jpg --collection photos',
    ],
    ...ON_A_STORE,
  })
    .argument('<key>', 'the key')
    .argument('[value]', 'the value (default: all of standard input)')
    .option('--input <path>', 'take the value from this file', parsePath)
    .addOption(type.choices(['text', 'bytes', 'json']))
    .option('--ttl <time>', 'the entry expires after this time, such as 30s, 15m, 1h or 7d', parseDuration)
    .addOption(collectionOption())
    .addOption(hexOption())
    .addOption(tupleOption())
    .action(put)
}

async function put(path: string, text: string, given: string | undefined, flags: PutFlags): Promise<void> {
  const key = keyFromArgument(text, flags)
  if (given !== undefined && flags.input !== undefined) {
    throw new CommandError('USAGE', 'Give the value or --input, not both')
  }
  if (given?.includes('\ufffd')) throw new CommandError('USAGE', 'The value is not UTF-8; give it by --input or a pipe')
  const source = given ?? (await openInput(flags.input, flags.overlay ?? path, flags.keyFile))
  const read = async (): Promise<unknown> => {
    return valueOf(typeof source === 'string' ? Buffer.from(source) : await readValue(source), flags)
  }
  // A terminal is read after the passphrase prompt, or it would echo a passphrase typed from habit. A pipe is read
  // before the store is opened, so that its other end can read the same store.
  const isTyped = typeof source !== 'string' && source.isTerminal
  const early = isTyped ? undefined : await read()
  const commit = await withStoreToFill(path, viewOpener(openByteStore, flags), flags, async ({ shown }) => {
    const value = isTyped ? await read() : early
    keyspaceOf(shown, flags.collection).put(key, value, { ttlMs: flags.ttl })
    return shown.commit
  })
  await report(flags, { file: path, commit }, [])
}

async function readValue(input: Input): Promise<Buffer> {
  const checkLength = (length: number): void => {
    if (length <= MAX_VALUE_BYTES) return
    throw new CommandError('OUT_OF_RANGE', `A value holds at most ${formatSize(MAX_VALUE_BYTES)}; use a volume`)
  }
  checkLength(input.sizeBytes ?? 0)
  if (input.isTerminal) warn('Reading the value from the terminal; end with Ctrl-D')
  const chunks: Buffer[] = []
  let length = 0
  for await (const chunk of input.chunks()) {
    length += chunk.length
    checkLength(length)
    chunks.push(chunk)
  }
  return Buffer.concat(chunks)
}

function valueOf(bytes: Buffer, { as: type = isUtf8(bytes) ? 'text' : 'bytes' }: PutFlags): unknown {
  if (type === 'bytes') return bytes
  if (type === 'text') {
    if (isUtf8(bytes)) return bytes.toString()
    throw new CommandError('BAD_INPUT', 'The value is not UTF-8 text; give --as bytes')
  }
  const reader = new JsonReader(decodeText([bytes]))
  const value = reader.value()
  if (reader.peek() !== '') reader.fail('the input goes on after its value')
  return value === undefined ? reader.fail('a value cannot be undefined') : value
}
