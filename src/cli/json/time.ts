const ISO_TIME = /^((?:\d{4}|[+-]\d{6})-\d\d-\d\d)[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(?:Z|([+-]\d\d):?(\d\d))$/

/** Milliseconds since 1970. Undefined unless it is an ISO 8601 time that names its zone. */
export function timeFromJson(value: unknown): number | undefined {
  const match = typeof value === 'string' ? ISO_TIME.exec(value) : null
  if (match === null) return undefined
  const [, day, clock, hours = '+00', minutes = '00'] = match
  const time = Date.parse(`${day}T${clock}${hours}:${minutes}`)
  // Date takes February 30 for a day in March.
  return !Number.isNaN(time) && new Date(`${day}T00:00Z`).toJSON()?.startsWith(day) ? time : undefined
}
