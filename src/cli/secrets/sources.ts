// Where secrets come from: a key file, else the environment, else the terminal. Never an argument.
import { isUtf8 } from 'node:buffer'
import { quote } from '../../base/arguments.js'
import { KEY_BYTES, type Secret } from '../../luks/secrets/secret.js'
import { CommandError } from '../failure.js'
import { warn } from '../output/print.js'
import { namesTerminal, readSmallFile } from '../streams/input.js'
import { hasTerminal, promptHidden, promptHiddenText } from './prompt.js'

export interface SecretFlags {
  keyFile?: string
}

/** The names under which a secret can be given. */
export interface SecretSource {
  readonly flag: string
  readonly variable: string
}

export const CURRENT: SecretSource = { flag: '--key-file', variable: 'PAGESEAL_PASSPHRASE' }
export const NEW: SecretSource = { flag: '--new-key-file', variable: 'PAGESEAL_NEW_PASSPHRASE' }

const OTHER_VARIABLE = /^PAGESEAL_OTHER_PASSPHRASE(_\d+)?$/
/** As in cryptsetup. */
const MAX_KEY_FILE_BYTES = 8 * 1024 * 1024

/**
 * The secret that opens `path`. A 32-byte key is passed as a passphrase too: it opens the same keyslots, and the
 * library then explains a near miss, such as a final newline.
 */
export function readSecret(path: string, { keyFile }: SecretFlags): Promise<Secret> {
  return readSecretFrom(CURRENT, keyFile, `Passphrase for ${quote(path)}: `)
}

export async function readSecretFrom(
  source: SecretSource,
  keyFile: string | undefined,
  question: string,
): Promise<Secret> {
  if (keyFile !== undefined) return { passphrase: await readKeyFile(keyFile) }
  return { passphrase: fromEnvironment(source.variable) ?? (await ask(question, source)) }
}

/** A secret that is about to protect `path`. */
export async function readNewSecret(
  path: string,
  keyFile: string | undefined,
  source: SecretSource,
  kind: 'passphrase' | 'admin passphrase' = 'passphrase',
): Promise<Secret> {
  if (keyFile !== undefined) {
    const bytes = await readKeyFile(keyFile)
    if (bytes.length !== KEY_BYTES || kind !== 'passphrase') return { passphrase: bytes }
    if (isUtf8(bytes)) {
      const risk = 'so it counts as a random key and is not stretched unless you give --kdf'
      warn(`warning: ${quote(keyFile)} looks like text but has exactly ${KEY_BYTES} bytes, ${risk}`)
    }
    return { key: bytes }
  }
  const given = fromEnvironment(source.variable)
  if (given !== undefined) return { passphrase: given }
  const passphrase = await ask(`New ${kind} for ${quote(path)}: `, source)
  if (passphrase === '') throw new CommandError('USAGE', 'The passphrase must not be empty')
  if (passphrase === (await ask('The same again: ', source))) return { passphrase }
  throw new CommandError('USAGE', 'The two passphrases differ; nothing was changed')
}

/** The secrets of further keyslots that can be had without asking. */
export async function readOtherSecrets(keyFiles: readonly string[]): Promise<Secret[]> {
  const variables = Object.keys(process.env).filter((name) => OTHER_VARIABLE.test(name))
  const values: (string | Uint8Array)[] = variables.map((name) => fromEnvironment(name)!)
  for (const keyFile of keyFiles) values.push(await readKeyFile(keyFile))
  return values.map((passphrase) => ({ passphrase }))
}

async function readKeyFile(path: string): Promise<Uint8Array> {
  const isTyped = namesTerminal(path) && hasTerminal()
  const bytes = isTyped ? await askForKeyFile(path) : await readSmallFile(path, 'key file', MAX_KEY_FILE_BYTES)
  if (bytes.length === 0) throw new CommandError('USAGE', `The key file ${quote(path)} is empty`)
  return bytes
}

/** Reading a terminal as a file would echo the secret. */
async function askForKeyFile(path: string): Promise<Uint8Array> {
  const text = await promptHiddenText(`The key file ${quote(path)} (end with Ctrl-D; Enter counts as a byte): `)
  return new TextEncoder().encode(checkText(text, 'What was typed'))
}

function fromEnvironment(variable: string): string | undefined {
  const value = process.env[variable]
  if (value === '') throw new CommandError('USAGE', `${variable} is empty; give it a passphrase, or unset it`)
  return value && checkText(value, variable)
}

async function ask(question: string, { flag, variable }: SecretSource): Promise<string> {
  if (hasTerminal()) return checkText(await promptHidden(question), 'The passphrase')
  throw new CommandError('USAGE', `There is no terminal to ask for a passphrase; give ${flag} or set ${variable}`)
}

/** Node turns every byte that is not UTF-8 into U+FFFD, so different passphrases would open the same keyslot. */
function checkText(text: string, name: string): string {
  if (!text.includes('\ufffd')) return text
  throw new CommandError('USAGE', `${name} is not UTF-8; use a UTF-8 locale, or put its bytes in a key file`)
}
