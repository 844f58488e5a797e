// Job files and flags, reduced to one form: sections of settings that remember where they were written.
import { quote } from '../base/arguments.js'

export interface Setting {
  readonly key: string
  /** Absent for an option that is only named. */
  readonly value: string | undefined
  /** In a job file. Absent for a flag. */
  readonly line?: number
}

export interface Section {
  readonly name: string
  readonly line?: number
  readonly settings: Setting[]
}

export const GLOBAL = 'global'

/** Jobs that cannot be run as they are written. */
export class JobError extends Error {
  readonly line: number | undefined

  constructor(message: string, line?: number) {
    super(message)
    this.line = line
  }
}

/** Quotes a user's word, cut to a length that suits a message. */
export function cite(text: string): string {
  return quote(text.length > 60 ? `${text.slice(0, 60)}...` : text)
}

/** Every line of `text` ends in `\n`. As in fio, `;` and `#` start a comment anywhere. */
export function parseJobFile(text: string, environment: NodeJS.ProcessEnv): Section[] {
  const sections: Section[] = []
  for (const [index, whole] of text.split('\n').entries()) {
    const line = index + 1
    const content = whole.split(/[;#]/, 1)[0].trim()
    if (content === '') continue
    if (content.startsWith('[')) {
      const name = content.endsWith(']') ? content.slice(1, -1).trim() : ''
      if (name === '') throw new JobError('a section starts with a name in brackets, such as [global]', line)
      sections.push({ name, line, settings: [] })
      continue
    }
    if (/^include\s/.test(content)) throw new JobError('include is not supported; paste that file here', line)
    const section = sections.at(-1)
    if (section === undefined) throw new JobError('this comes before any section; put [global] above it', line)
    const [key, value] = splitSetting(content)
    section.settings.push({ key, value: value && expand(value, environment, line), line })
  }
  return sections
}

function expand(value: string, environment: NodeJS.ProcessEnv, line: number): string {
  return value.replace(/\$\{(\w*)\}/g, (_, name: string) => {
    if (Object.hasOwn(environment, name)) return environment[name] as string
    throw new JobError(`the environment variable ${cite(name)} is not set`, line)
  })
}

function splitSetting(text: string): [key: string, value: string | undefined] {
  const at = text.indexOf('=')
  return at < 0 ? [text, undefined] : [text.slice(0, at).trim(), text.slice(at + 1).trim()]
}

/** Each `--name` starts a section, and flags before the first are global. Other words are paths of job files. */
export function parseFlags(
  words: readonly string[],
  needsValue: (key: string) => boolean,
): { sections: Section[]; paths: string[] } {
  const sections: Section[] = [{ name: GLOBAL, settings: [] }]
  const paths: string[] = []
  for (let index = 0; index < words.length; index++) {
    const word = words[index]
    if (!word.startsWith('-')) {
      paths.push(word)
      continue
    }
    if (!word.startsWith('--')) throw new JobError(`Unknown option ${cite(word.slice(0, 2))}`)
    const [key, attached] = splitSetting(word.slice(2))
    const takesNext = attached === undefined && needsValue(key) && words[index + 1]?.startsWith('--') === false
    const value = takesNext ? words[++index] : attached
    if (key === 'name' && value) sections.push({ name: value, settings: [] })
    else sections[sections.length - 1].settings.push({ key, value })
  }
  return { sections, paths }
}
