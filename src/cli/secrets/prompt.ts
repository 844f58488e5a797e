// The hidden prompt. It uses the controlling terminal, so standard input and output stay free for data.
import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import tty from 'node:tty'
import { tryLock } from '../../scm/media/lock.js'
import { CommandError } from '../failure.js'
import { withCleanup } from '../interrupt.js'
import { printable } from '../output/print.js'

const [KEYBOARD, SCREEN] = process.platform === 'win32' ? ['\\\\.\\CONIN$', '\\\\.\\CONOUT$'] : ['/dev/tty', '/dev/tty']
const KEYS = { interrupt: '\x03', end: '\x04', eraseLine: '\x15', eraseWord: '\x17', erase: ['\x7f', '\b'] }
/** One key: an escape sequence, such as an arrow or the brackets around a paste, a line end, or a character. */
// eslint-disable-next-line no-control-regex
const KEYSTROKE = /\x1b(?:\[[0-?]*[ -/]*[@-~]|O.)|\r\n|./gsu
const LOCK_POLL_MS = 50

/** Keys that came after the end of an answer, as when two lines are pasted at once. */
const typedAhead: string[] = []

export interface Typed {
  readonly text: string
  readonly ended: boolean
}

/** Adds waiting keys to `text`, up to the end of an answer. */
type Take = (text: string) => Typed

export function hasTerminal(): boolean {
  try {
    fs.closeSync(fs.openSync(KEYBOARD, 'r+'))
    return true
  } catch {
    return false
  }
}

/** Asks for one line. */
export function promptHidden(question: string): Promise<string> {
  return withoutEcho(question, takeLine)
}

/** Asks for all that is typed up to Ctrl-D, line ends included. */
export function promptHiddenText(question: string): Promise<string> {
  return withoutEcho(question, takeText)
}

/** The start of a terminal's input, if a prompt received it together with its answer. */
export function takeTypedAhead(): Typed {
  return takeText('')
}

async function withoutEcho(question: string, take: Take): Promise<string> {
  const lock = await lockTerminal()
  const screen = fs.openSync(SCREEN, 'w')
  const keyboard = new tty.ReadStream(fs.openSync(KEYBOARD, 'r+'))
  const restore = (): void => {
    keyboard.setRawMode(false).destroy()
    fs.writeSync(screen, '\n')
    fs.closeSync(screen)
    if (lock !== undefined) fs.closeSync(lock)
  }
  return withCleanup(restore, () => {
    // Echo is off before the question appears.
    keyboard.setRawMode(true).setEncoding('utf8')
    fs.writeSync(screen, printable(question))
    return readAnswer(keyboard, take)
  })
}

/**
 * Locks the terminal, and returns the descriptor that holds the lock. Otherwise two commands in a pipeline would share
 * the keystrokes, and the first to finish would turn echo back on while the second still prompts.
 */
async function lockTerminal(): Promise<number | undefined> {
  if (process.platform !== 'linux' || !process.stderr.isTTY) return undefined
  try {
    // /dev/tty is one file for all terminals, so a lock on it would hold up prompts in other windows.
    const fd = fs.openSync('/proc/self/fd/2', fs.constants.O_WRONLY | fs.constants.O_NOCTTY)
    while (!tryLock(fd, true)) await setTimeout(LOCK_POLL_MS)
    return fd
  } catch {
    // After su the device belongs to someone else. A prompt without the lock is better than none.
    return undefined
  }
}

function readAnswer(keyboard: tty.ReadStream, take: Take): Promise<string> {
  return new Promise((resolve, reject) => {
    let answer = ''
    const receive = (keys: string): void => {
      typedAhead.push(...(keys.match(KEYSTROKE) ?? []))
      // In raw mode the terminal does not send the signal itself. The whole pipeline has to get it.
      if (typedAhead.includes(KEYS.interrupt)) {
        process.kill(0, 'SIGINT')
        return
      }
      try {
        const { text, ended } = take(answer)
        answer = text
        if (!ended) return
        keyboard.off('data', receive)
        resolve(answer)
      } catch (error) {
        reject(error as Error)
      }
    }
    keyboard.on('data', receive).on('error', reject)
    keyboard.on('end', () => reject(nothingEntered()))
    receive('')
  })
}

function takeLine(start: string): Typed {
  let text = start
  while (typedAhead.length > 0) {
    const key = typedAhead.shift()!
    if (isLineEnd(key)) return { text, ended: true }
    if (key === KEYS.end && text === '') throw nothingEntered()
    text = edit(text, key)
  }
  return { text, ended: false }
}

/** As in a terminal's own line editing, a line that has ended cannot be edited any more. */
function takeText(start: string): Typed {
  let text = start
  while (typedAhead.length > 0) {
    const key = typedAhead.shift()!
    if (key === KEYS.end) return { text, ended: true }
    const lineStart = text.lastIndexOf('\n') + 1
    text = isLineEnd(key) ? `${text}\n` : text.slice(0, lineStart) + edit(text.slice(lineStart), key)
  }
  return { text, ended: false }
}

function isLineEnd(key: string): boolean {
  return key[0] === '\r' || key === '\n'
}

function nothingEntered(): CommandError {
  return new CommandError('USAGE', 'No passphrase was entered')
}

function edit(line: string, key: string): string {
  if (KEYS.erase.includes(key)) return line.replace(/.$/su, '')
  if (key === KEYS.eraseWord) return line.replace(/\S*\s*$/u, '')
  if (key === KEYS.eraseLine) return ''
  return key >= ' ' || key === '\t' ? line + key : line
}
