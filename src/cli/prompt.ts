// The hidden prompt. It uses the controlling terminal, so standard input and output stay free for data.
import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import tty from 'node:tty'
import { tryLock } from '../scm/lock.js'
import { CommandError } from './failure.js'
import { withCleanup } from './interrupt.js'
import { printable } from './output.js'

const [KEYBOARD, SCREEN] = process.platform === 'win32' ? ['\\\\.\\CONIN$', '\\\\.\\CONOUT$'] : ['/dev/tty', '/dev/tty']
const KEYS = { interrupt: '\x03', end: '\x04', eraseLine: '\x15', eraseWord: '\x17', erase: ['\x7f', '\b'] }
/** One key: an escape sequence, such as an arrow or the marks around a paste, a line end, or a character. */
// eslint-disable-next-line no-control-regex
const KEYSTROKE = /\x1b(?:\[[0-?]*[ -/]*[@-~]|O.)|\r\n|./gsu
const TURN_POLL_MS = 50

/** Keys that came after the end of an answer, as when two lines are pasted at once. */
const typedAhead: string[] = []

export function hasTerminal(): boolean {
  try {
    fs.closeSync(fs.openSync(KEYBOARD, 'r+'))
    return true
  } catch {
    return false
  }
}

export async function promptHidden(question: string): Promise<string> {
  const turn = await waitForTurn()
  const screen = fs.openSync(SCREEN, 'w')
  const keyboard = new tty.ReadStream(fs.openSync(KEYBOARD, 'r+'))
  const restore = (): void => {
    keyboard.setRawMode(false).destroy()
    fs.writeSync(screen, '\n')
    fs.closeSync(screen)
    if (turn !== undefined) fs.closeSync(turn)
  }
  return withCleanup(restore, () => {
    // Echo is off before the question appears.
    keyboard.setRawMode(true).setEncoding('utf8')
    fs.writeSync(screen, printable(question))
    return readLine(keyboard)
  })
}

/** Two commands in a pipeline would share the keys, and the first to finish would turn echo on under the second. */
async function waitForTurn(): Promise<number | undefined> {
  if (process.platform !== 'linux' || !process.stderr.isTTY) return undefined
  try {
    // Unlike /dev/tty, this is the one terminal's own device.
    const fd = fs.openSync('/proc/self/fd/2', fs.constants.O_WRONLY | fs.constants.O_NOCTTY)
    while (!tryLock(fd, true)) await setTimeout(TURN_POLL_MS)
    return fd
  } catch {
    // After su the device belongs to someone else. A prompt without a turn is better than none.
    return undefined
  }
}

function readLine(keyboard: tty.ReadStream): Promise<string> {
  return new Promise((resolve, reject) => {
    let line = ''
    const giveUp = (): void => reject(new CommandError('USAGE', 'No passphrase was entered'))
    const take = (text: string): void => {
      typedAhead.push(...(text.match(KEYSTROKE) ?? []))
      for (let key; (key = typedAhead.shift()) !== undefined;) {
        if (key[0] === '\r' || key === '\n') {
          keyboard.off('data', take)
          return resolve(line)
        }
        // In raw mode the terminal does not send the signal itself. The whole pipeline has to get it.
        if (key === KEYS.interrupt) return void process.kill(0, 'SIGINT')
        if (key === KEYS.end && line === '') return giveUp()
        line = edit(line, key)
      }
    }
    keyboard.on('data', take).on('end', giveUp).on('error', reject)
    take('')
  })
}

function edit(line: string, key: string): string {
  if (KEYS.erase.includes(key)) return line.replace(/.$/su, '')
  if (key === KEYS.eraseWord) return line.replace(/\S*\s*$/u, '')
  if (key === KEYS.eraseLine) return ''
  return key >= ' ' || key === '\t' ? line + key : line
}
