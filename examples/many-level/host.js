// Serves one store to other processes, and prints its port. There is no authentication: any local user can connect.
//   PAGESEAL_PASSPHRASE=... node examples/many-level/host.js shared.pgs [port]
import { createServer } from 'node:net'
import { pipeline } from 'node:stream'
import { ManyLevelHost } from 'many-level'
import { PagesealLevel } from 'pageseal/level'
import { withCallbacks } from './callbacks.js'

const [path, port = 0] = process.argv.slice(2)
const db = new PagesealLevel(path, { passphrase: process.env.PAGESEAL_PASSPHRASE })
await db.open()

const host = new ManyLevelHost(withCallbacks(db))
const sockets = new Set()
const server = createServer((socket) => {
  sockets.add(socket)
  pipeline(socket, host.createRpcStream(), socket, () => sockets.delete(socket))
})
server.listen(Number(port), '127.0.0.1', () => console.log(`${server.address().port}`))

for (const signal of ['SIGINT', 'SIGTERM']) {
  process.once(signal, async () => {
    server.close()
    for (const socket of sockets) socket.destroy()
    await db.close()
  })
}
