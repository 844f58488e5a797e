// The process that gets killed. It commits transfers as fast as it can, and acknowledges each once it has returned.
import { once } from 'node:events'
import fs from 'node:fs'
import { setImmediate } from 'node:timers/promises'
import { openStore } from 'pageseal'
import { account, receiptKey, transfer } from './ledger.js'

const [{ path, key, medium, acknowledgements }] = await once(process, 'message')
const store = await openStore(path, { key, medium })
const receipts = store.collection('receipts')
const log = fs.openSync(acknowledgements, 'a')

const first = (store.get('transfers') ?? 0) + 1
for (let number = first; process.connected; number++) {
  const receipt = transfer(number)
  const { from, to, amount } = receipt
  store.transaction(() => {
    store.put(account(from), (store.get(account(from)) ?? 0) - amount)
    store.put(account(to), (store.get(account(to)) ?? 0) + amount)
    receipts.put(receiptKey(number), receipt)
    store.put('transfers', number)
  })
  // Unlike a message, this cannot be waiting in the process when it is killed.
  fs.writeSync(log, `${number}\n`)
  if (number === first) process.send('committing')
  // Only to notice that the parent has gone.
  if (number % 256 === 0) await setImmediate()
}
await store.close()
