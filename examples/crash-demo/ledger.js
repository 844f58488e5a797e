// The store's workload: numbered commits, each of which moves money between two accounts and files a receipt.
export const ACCOUNTS = 100
export const RECEIPT_MARK = 'confidential receipt'

export const account = (index) => `account ${index}`
export const receiptKey = (number) => String(number).padStart(9, '0')

/** Every tenth receipt is long, so that some commits span many pages. */
export function transfer(number) {
  const memo = `${RECEIPT_MARK} ${number}. `.repeat(number % 10 === 0 ? 2000 : 2)
  return { from: (number * 7) % ACCOUNTS, to: (number * 13 + 1) % ACCOUNTS, amount: 1 + (number % 97), memo }
}
