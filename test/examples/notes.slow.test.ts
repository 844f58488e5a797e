import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { openStore } from '../../src/index.js'
import { CHEAP, MARKER, PASSPHRASE, workspace } from '../cli/support.js'

const NOTES = fileURLToPath(new URL('../../examples/notes.js', import.meta.url))

test('the notes app keeps notes and their tags in step, through an edit, a removal and an undo', async () => {
  const w = workspace()
  await (await openStore(w.path('notes.pgs'), { passphrase: PASSPHRASE, kdf: CHEAP })).close()
  function notes(line, input?, passphrase = PASSPHRASE) {
    const env = { NOTES_PASSPHRASE: passphrase, NOTES_FILE: undefined }
    const { child, done } = w.launch(process.execPath, [NOTES, ...line.split(' ')], { env })
    child.stdin.end(input)
    return done
  }
  expect((await notes('add', `${MARKER} #war`)).stdout).toBe('Added note 1\n')
  await notes('add', 'Buy milk #war')
  await notes('edit 2', 'Buy oats #home\nand tea')
  expect((await notes('list war')).stdout).toMatch(new RegExp(`^1  [\\d-]{10}  ${MARKER} #war\n$`))
  await notes('remove 2')
  expect((await notes('show 2')).status).toBe(1)
  await notes('undo')
  expect((await notes('search TEA')).stdout).toMatch(/^2 .* Buy oats #home\n$/)
  expect(await notes('list', '', 'wrong')).toMatchObject({ status: 1, stdout: '' })
  expect(w.bytes('notes.pgs').includes(MARKER)).toBe(false)
})
