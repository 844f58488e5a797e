/** Such as `12,345`, whatever the machine's locale. */
export function withCommas(number: number): string {
  return number.toLocaleString('en-US')
}

/** Such as `1 page` or `2 pages`. */
export function plural(count: number, noun: string, digitsOf: (count: number) => string = String): string {
  return `${digitsOf(count)} ${noun}${count === 1 ? '' : 's'}`
}
