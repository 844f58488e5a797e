// Encrypted notes with tags, search and undo.
//
//   export NOTES_FILE=notes.pgs; read -rs NOTES_PASSPHRASE; export NOTES_PASSPHRASE
//   node examples/notes.js add      # then type a note, such as "Door code 4711 #home", and Ctrl-D
//   node examples/notes.js list home
import { text } from 'node:stream/consumers'
import { openStore, PagesealError } from 'pageseal'

const USAGE = `Usage: notes add | list [TAG] | search WORD | show ID | edit ID | remove ID | undo
add and edit read the note from standard input. Set NOTES_PASSPHRASE, and NOTES_FILE if it is not notes.pgs.`
const UNDO_STEPS = 10

class Refusal extends Error {}

/** Keys sort by their bytes, so numbers are padded. */
const keyOf = (id) => String(id).padStart(10, '0')
const tagsOf = (body) => new Set(body.toLowerCase().match(/(?<=#)[\p{L}\p{N}-]{1,64}/gu))
const print = (line) => console.log(line.replace(/(?![\n\t])\p{Cc}/gu, '?'))
const printTitle = ({ id, body, savedAt }) => print(`${id}  ${savedAt.toJSON().slice(0, 10)}  ${body.split('\n')[0]}`)

function commandsFor(store) {
  const notes = store.collection('notes')
  const byTag = store.collection('by tag')

  function find(id) {
    const note = /^\d{1,10}$/.test(id) ? notes.get(keyOf(id)) : undefined
    if (note === undefined) throw new Refusal('There is no note with that number')
    return note
  }

  /** Writes a note, or without a body removes it. No crash can leave the notes and their index at odds. */
  function save(id, body) {
    const key = keyOf(id)
    // A snapshot copies nothing, however many notes there are.
    store.snapshots.create(`before commit ${store.commit}`)
    store.transaction(() => {
      for (const tag of tagsOf(notes.get(key)?.body ?? '')) byTag.delete(`${tag}/${key}`)
      for (const tag of tagsOf(body ?? '')) byTag.put(`${tag}/${key}`, id)
      if (body === undefined) notes.delete(key)
      else notes.put(key, { id, body, savedAt: new Date() })
      store.put('last id', Math.max(id, store.get('last id') ?? 0))
    })
    for (const { name } of store.snapshots.list().slice(0, -UNDO_STEPS)) store.snapshots.delete(name)
  }

  return {
    add(_, body) {
      const id = (store.get('last id') ?? 0) + 1
      save(id, body)
      print(`Added note ${id}`)
    },
    edit: (id, body) => save(find(id).id, body),
    remove: (id) => save(find(id).id, undefined),
    show: (id) => print(find(id).body),
    list(tag) {
      if (tag === undefined) for (const [, note] of notes.range()) printTitle(note)
      else for (const [, id] of byTag.range({ prefix: `${tag.toLowerCase()}/` })) printTitle(find(id))
    },
    search(word = '') {
      for (const [, note] of notes.range()) if (note.body.toLowerCase().includes(word.toLowerCase())) printTitle(note)
    },
    undo() {
      const last = store.snapshots.list().at(-1)
      if (last === undefined) throw new Refusal('There is nothing to undo')
      store.snapshots.revert(last.name)
      store.snapshots.delete(last.name)
    },
  }
}

async function main([command, argument, ...rest]) {
  const { NOTES_FILE: path = 'notes.pgs', NOTES_PASSPHRASE: passphrase } = process.env
  const writes = ['add', 'edit', 'remove', 'undo'].includes(command)
  if (!passphrase || rest.length > 0 || !(writes || ['list', 'search', 'show'].includes(command))) {
    throw new Refusal(USAGE)
  }
  // The note is never an argument, since other users can see those.
  const body = command === 'add' || command === 'edit' ? (await text(process.stdin)).trim() : undefined
  if (body === '') throw new Refusal('The note is empty')

  const store = await openStore(path, { passphrase, readOnly: !writes, create: command === 'add' })
  try {
    commandsFor(store)[command](argument, body)
  } finally {
    await store.close()
  }
}

try {
  await main(process.argv.slice(2))
} catch (error) {
  if (!(error instanceof Refusal || error instanceof PagesealError)) throw error
  console.error(error.message)
  process.exitCode = 1
}
