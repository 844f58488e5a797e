import { once } from 'node:events'
import fs from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { openStore } from '../../src/index.js'
import { CHEAP_FLAGS, keyedWorkspace, MAIN, MARKER, PASSPHRASE, workspace } from './support.js'

/** Runs a shell line on a terminal from util-linux's script, and types each answer once its cue has appeared. */
async function converse(w, line, exchanges) {
  const env = { PAGESEAL_PASSPHRASE: undefined, SHELL: '/bin/sh', NODE: process.execPath, MAIN }
  const command = line.replaceAll('pageseal', '"$NODE" "$MAIN"')
  const { child, done, output } = w.launch('script', ['-qec', command, '/dev/null'], { env })
  let from = 0
  for (const [cue, keys] of exchanges) {
    while (!output().includes(cue, from)) {
      const ended = await Promise.race([once(child.stdout, 'data').then(() => false), done])
      if (ended) throw new Error(`No ${cue} in: ${output()}`)
    }
    from = output().length
    child.stdin.write(keys)
  }
  return done
}

async function valuesOf(w, ...keys) {
  const store = await openStore(join(w.folder, 's'), { passphrase: PASSPHRASE, readOnly: true })
  const values = keys.map((key) => store.get(key))
  await store.close()
  return values
}

describe.runIf(process.platform === 'linux')('at a terminal', () => {
  test('a new passphrase is hidden, can be corrected, and is asked for twice', async () => {
    const w = workspace()
    const { status, stdout } = await converse(w, `pageseal create r --size 4k ${CHEAP_FLAGS}`, [
      ['New passphrase', 'wrong\x15sésamX\x7f\x1b[De\r'],
      ['again', 'sésame\r'],
    ])
    expect(status).toBe(0)
    expect(stdout).not.toContain('sésam')
    expect(await w.peek('r', 'sésame', 1)).toBe('\0')
  })

  test('two passphrases that differ, or Ctrl-C, make no file', async () => {
    const w = workspace()
    const line = 'exec pageseal create r --size 4k'
    expect((await converse(w, line, [['New passphrase', 'one\rtwo\r']])).stdout).toMatch(/differ/)
    expect((await converse(w, line, [['New passphrase', 'on\x03']])).status).toBe(130)
    expect(fs.readdirSync(w.folder)).toEqual([])
  })

  test('both ends of a pipe prompt in turn, without echo', async () => {
    const w = workspace()
    await w.region('from')
    await w.region('to')
    const answer = ['Passphrase for', `${PASSPHRASE}\r`]
    const { stdout } = await converse(w, 'pageseal read from --length 9 | pageseal write to --offset 1', [
      answer,
      answer,
    ])
    expect(stdout).not.toContain(PASSPHRASE)
    expect(await w.peek('to')).toBe(`a${MARKER.slice(0, 9)}${MARKER.slice(10)}`)
  })

  test.each(['', '--input /dev/tty', '--input /dev/stdin'])('put %s asks for the passphrase first', async (flag) => {
    const w = workspace()
    const made = await converse(w, `pageseal put s a ${flag}`, [
      ['New passphrase', `${PASSPHRASE}\r`],
      ['again', `${PASSPHRASE}\r`],
      ['Ctrl-D', 'one\r\x04'],
    ])
    const added = await converse(w, `pageseal put s b ${flag}`, [
      ['Passphrase for', `${PASSPHRASE}\r`],
      ['Ctrl-D', 'two\r\x04'],
    ])
    expect(made.stdout + added.stdout).not.toContain(PASSPHRASE)
    expect(await valuesOf(w, 'a', 'b')).toEqual(['one\n', 'two\n'])
  })

  test('Ctrl-C in the value of put leaves no new store', async () => {
    const w = workspace()
    const { status } = await converse(w, 'exec pageseal put s a', [
      ['New passphrase', 'one\rone\r'],
      ['Ctrl-D', 'half\r\x03'],
    ])
    expect([status, fs.readdirSync(w.folder)]).toEqual([130, []])
  })

  test('input that is pasted together with the passphrase is not lost', async () => {
    const w = workspace()
    await w.region('r')
    await converse(w, 'pageseal write r', [
      ['Passphrase for', `${PASSPHRASE}\rone\r`],
      ['Ctrl-D', 'two\r\x04'],
    ])
    expect(await w.peek('r', PASSPHRASE, 8)).toBe('one\ntwo\n')
    const { stdout } = await converse(w, 'pageseal import s', [
      ['New passphrase', `${PASSPHRASE}\r${PASSPHRASE}\r{"key":"a","value":12\x7f}\r\x04`],
    ])
    expect(stdout).not.toContain(PASSPHRASE)
    expect(await valuesOf(w, 'a')).toEqual([1])
  })

  test('a key file that is the terminal is hidden and exact, and a header backup is not read from it', async () => {
    const w = workspace()
    await w.region('r')
    const line = `pageseal key add r --key-file /dev/stdin --new-key-file /dev/tty ${CHEAP_FLAGS}`
    const { stdout } = await converse(w, line, [
      ['"/dev/stdin"', `${PASSPHRASE}\x04`],
      ['"/dev/tty"', 'sésame\r\x04'],
    ])
    expect(stdout).not.toMatch(new RegExp(`${PASSPHRASE}|sésame`))
    expect(await w.peek('r', 'sésame\n')).toBe(await w.peek('r'))
    expect((await converse(w, 'pageseal key restore r /dev/stdin', [])).stdout).toContain('is binary')
  })

  test('stored escapes are spelt out', async () => {
    const w = workspace()
    const region = await w.open('r', { size: 8 })
    region.write(0, Buffer.from('a\x1b[2J\u009bb'))
    await region.close()
    const { stdout } = await converse(w, 'pageseal read r', [['Passphrase for', `${PASSPHRASE}\r`]])
    expect(stdout).toContain('a\\u001b[2J\\u009bb')
  })

  test('long keys are shortened, and tuple keys come with advice', async () => {
    const w = keyedWorkspace()
    await w.store('s', (store) => {
      store.snapshots.create('empty')
      store.put(`\x1b${'k'.repeat(65_532)}end`, 1)
      store.collection('t', { keyEncoding: 'tuple' }).put(['\u009b', 7], 1)
    })
    const commands = ['list s', 'snapshot diff s empty', 'list s -c t', 'list s -c t --tuple']
    const { stdout } = await converse(w, commands.map((line) => `pageseal ${line} --key-file key`).join('; '), [])
    expect(stdout.match(/"\\u001bk+\.\.\.k+end" \(65536 bytes\)\r\n/g)).toHaveLength(2)
    expect(stdout).toContain('give --tuple to see their parts\r\n["\\u009b",7]\r\n')
    expect(stdout.length).toBeLessThan(1000)
  })

  test('import counts the values of a pipe while it runs, and keeps that out of its output', async () => {
    const w = keyedWorkspace()
    await w.store('s', () => {})
    w.put('in', '{"key":"a","value":1}\n{"key":"b","value":2}\n')
    const line = '{ cat in; read line; } | pageseal import s --key-file key > out'
    const { stdout } = await converse(w, line, [['Importing 2 values, ', '\r']])
    expect(stdout).not.toContain('%')
    expect(w.bytes('out').toString()).toBe('Imported 2 values\n')
  })

  test('keys and values of a store cannot act on it', async () => {
    const w = keyedWorkspace()
    await w.store('s', (store) => ['a', 'b\n\x1b[2J'].forEach((key) => store.put(key, '\x1b[2J\u009b')))
    const line = ['list s', 'get s a', 'export s'].map((command) => `pageseal ${command} --key-file key`).join('; ')
    const { stdout } = await converse(w, line, [])
    expect(stdout).toContain('a\r\n"b\\n\\u001b[2J"\r\n\\u001b[2J\\u009b\r\n{"key":"a","value":"\\u001b[2J\\u009b"}')
  })
})
