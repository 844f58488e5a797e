// How arguments name keys and ranges of keys: as text, in hexadecimal, or as tuples in JSON.
import { type Command, Option } from 'commander'
import { MAX_KEY_BYTES } from '../../store/encoding/output.js'
import { BOUND_NAMES, type KeyBounds } from '../../store/range.js'
import { CommandError } from '../failure.js'
import { type TupleFlag, tupleFromJson } from '../json/keys.js'
import { JsonReader } from '../json/reader.js'

export interface KeyFlags extends TupleFlag {
  hex?: boolean
}

export function hexOption(): Option {
  return new Option('--hex', 'keys are written in hexadecimal').conflicts('tuple')
}

export function tupleOption(help: string = 'keys are tuples, written in JSON such as ["user",7]'): Option {
  return new Option('--tuple', help)
}

export function addBoundOptions(command: Command): Command {
  return command
    .option('--prefix <key>', 'only keys that start with this; with --tuple, with these parts')
    .option('--gt <key>', 'only keys after this')
    .option('--gte <key>', 'only keys from this on')
    .option('--lt <key>', 'only keys before this')
    .option('--lte <key>', 'only keys up to this')
}

/** Has only the bounds that were given. */
export function boundsFromArguments(flags: KeyBounds<string> & KeyFlags): KeyBounds<Buffer> {
  const bounds: KeyBounds<Buffer> = {}
  for (const name of BOUND_NAMES) {
    const text = flags[name]
    if (text !== undefined) bounds[name] = keyFromArgument(text, flags, name === 'prefix')
  }
  return bounds
}

/** U+FFFD is refused: Node puts it for every byte of an argument that is not UTF-8, so different keys would be one. */
export function keyFromArgument(text: string, { hex, tuple }: KeyFlags, isPrefix: boolean = false): Buffer {
  if (hex && !/^([\da-f]{2})*$/i.test(text)) throw new CommandError('USAGE', 'With --hex a key is pairs of hex digits')
  if (text.includes('\ufffd')) throw new CommandError('USAGE', 'The key is not UTF-8; give its bytes with --hex')
  if (tuple) return tupleFromArgument(text, isPrefix)
  const key = Buffer.from(text, hex ? 'hex' : 'utf8')
  if (key.length > MAX_KEY_BYTES) throw new CommandError('USAGE', `The key is longer than ${MAX_KEY_BYTES} bytes`)
  return key
}

function tupleFromArgument(text: string, isPrefix: boolean): Buffer {
  const reader = new JsonReader([text])
  try {
    const value = reader.key()
    if (reader.peek() !== '') reader.fail('the key goes on after its value')
    return tupleFromJson(value, isPrefix)
  } catch (error) {
    if (error instanceof TypeError || error instanceof RangeError)
      throw new CommandError('USAGE', `The ${error.message}`)
    if (!(error instanceof CommandError)) throw error
    const problem = error.message.replace(/^Line \d+: /, '')
    throw new CommandError('USAGE', `With --tuple a key is JSON, such as '["user",7]' or '"user"'; here ${problem}`)
  }
}
