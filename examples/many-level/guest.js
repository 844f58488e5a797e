// Uses the host's store. It needs neither the file nor the passphrase.
//   node examples/many-level/guest.js <port> put <key> <value> | get <key> | list
import { connect } from 'node:net'
import { pipeline } from 'node:stream'
import { ManyLevelGuest } from 'many-level'

const [port, command, key, value] = process.argv.slice(2)
const db = new ManyLevelGuest()
const socket = connect(Number(port), '127.0.0.1')
pipeline(socket, db.createRpcStream(), socket, () => {})

try {
  if (command === 'put') await db.put(key, value)
  else if (command === 'get') console.log(await db.get(key))
  else if (command === 'list') for await (const entry of db.iterator()) console.log(entry.join('\t'))
  else throw new Error('The commands are put, get and list')
} catch (error) {
  console.error(error.code ?? error.message)
  process.exitCode = 1
} finally {
  await db.close()
  socket.destroy()
}
