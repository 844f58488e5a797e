// The options that choose how a new secret is stretched into a key.
import { type Command, Option } from 'commander'
import { checkKdf, type KdfOptions } from '../../luks/secrets/kdf.js'
import { parseCount, parseSize } from '../arguments/parsers.js'
import { CommandError } from '../failure.js'

export interface KdfFlags {
  kdf?: 'argon2id' | 'argon2i' | 'pbkdf2'
  kdfMemory?: number
  kdfIterations?: number
}

/** For a command that makes a keyslot. */
export function addKdfOptions(command: Command): Command {
  const kdf = new Option(
    '--kdf <type>',
    'how the new secret is stretched; by default argon2id, and not at all for a key',
  )
  return command
    .addOption(kdf.choices(['argon2id', 'argon2i', 'pbkdf2']))
    .option('--kdf-memory <size>', 'the memory that Argon2 takes (default: 64MiB)', parseSize)
    .option('--kdf-iterations <count>', 'Argon2 passes (default: 3) or PBKDF2 iterations (default: 600000)', parseCount)
}

export function kdfOf({ kdf: type, kdfMemory, kdfIterations: iterations }: KdfFlags): KdfOptions | undefined {
  if ((type ?? kdfMemory ?? iterations) === undefined) return undefined
  if (type !== 'pbkdf2') return checkKdf({ type, iterations, memoryKiB: kdfMemory && kdfMemory / 1024 })
  if (kdfMemory === undefined) return checkKdf({ type, iterations })
  throw new CommandError('USAGE', '--kdf-memory is for Argon2; leave it out with --kdf pbkdf2')
}
