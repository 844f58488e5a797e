// A crash simulation reads the same header thousands of times. An answer is reused only when every input to it is the
// same, byte for byte, so a torn copy or area is still found out. Outside a simulation nothing is remembered.
import { type Environment, environmentOf } from '../scm/environment.js'
import type { Medium } from '../scm/media/medium.js'

/** What the environment of a simulated medium has beside the rest. */
interface Simulation extends Environment {
  /** Equal for two images only if they have the same bytes in this range. It costs far less than loading them. */
  fingerprint?(offset: number, length: number): string
}

/** A simulation can tear a header in endless ways. */
const ANSWERS_PER_TOPIC = 512

/** Undefined unless the source is simulated. */
export function fingerprintOf(source: object, offset: number, length: number): string | undefined {
  return (environmentOf(source as Medium) as Simulation).fingerprint?.(offset, length)
}

/** The answers on a topic, by their inputs. Undefined outside a simulation. */
export function answersOf<T>({ memo }: Environment, topic: string): Map<string, T> | undefined {
  if (memo === undefined) return undefined
  let answers = memo.get(topic) as Map<string, T> | undefined
  if (answers === undefined || answers.size >= ANSWERS_PER_TOPIC) memo.set(topic, (answers = new Map()))
  return answers
}

/** `compute` must depend on nothing but `inputs`, and nobody may change what it returns. */
export function remember<T>(environment: Environment, topic: string, inputs: string, compute: () => T): T {
  const answers = answersOf<T>(environment, topic)
  const answer = answers?.get(inputs) ?? compute()
  answers?.set(inputs, answer)
  return answer
}
