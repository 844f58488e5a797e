import type { Command } from 'commander'
import { overlayOption, snapshotOption } from './flags.js'
import { parsePath } from './parsers.js'

export interface Definition {
  name: string
  /** One line, for the list of commands. */
  summary: string
  /** What the command's own help adds. */
  details?: string
  examples: readonly string[]
  /** Describes the first argument. */
  file: string
  /** Whether it takes `--key-file`. */
  secret: boolean
  /** Whether it takes `--snapshot` and `--overlay`. */
  views?: boolean
}

/** Starts a command that works on a file, with the argument, options and help that all of them share. */
export function defineCommand(
  parent: Command,
  { name, summary, details, examples, file, secret, views }: Definition,
): Command {
  const command = parent
    .command(name)
    .summary(summary)
    .description(`${summary}.${details === undefined ? '' : ` ${details}`}`)
    .argument('<file>', file, parsePath)
    .option('--json', 'print results and errors as JSON')
    .addHelpText('after', `\nExamples:\n${examples.map((example) => `  ${example}`).join('\n')}`)
  if (views) command.addOption(snapshotOption()).addOption(overlayOption())
  if (!secret) return command
  const help = 'the secret is the exact bytes of this file (default: PAGESEAL_PASSPHRASE, else a prompt)'
  return command.option('--key-file <path>', help, parsePath)
}
