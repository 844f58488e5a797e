// Everything that the command says passes through here, so that no text from a file or a user can act on a terminal.

export interface JsonFlag {
  json?: boolean
}

const UNSAFE = /(?![\n\t])[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu

/** Spells out control characters other than newline and tab, in the way that JSON does. */
export function printable(text: string): string {
  return text.replace(UNSAFE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`)
}

/** Resolves once standard output has taken the data, and rejects if it cannot. */
export function writeStdout(data: string | Uint8Array): Promise<void> {
  return new Promise((resolve, reject) => process.stdout.write(data, (error) => (error ? reject(error) : resolve())))
}

/** A command's result: `data` as one line of JSON, or `lines` for people. Put names in `lines` through `quote`. */
export async function report(flags: JsonFlag, data: object, lines: readonly string[]): Promise<void> {
  const text = flags.json ? JSON.stringify(data) : lines.join('\n')
  if (text !== '') await writeStdout(`${printable(text)}\n`)
}

/** A message on standard error. */
export function warn(message: string): void {
  process.stderr.write(`pageseal: ${printable(message)}\n`)
}

/** Lines whose columns are aligned. */
export function table(rows: readonly (readonly string[])[]): string[] {
  const widths = rows[0]?.map((_, column) => Math.max(...rows.map((row) => row[column].length))) ?? []
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column]))
      .join('  ')
      .trimEnd(),
  )
}
