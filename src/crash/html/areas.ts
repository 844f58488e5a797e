/** A named part of a medium, in bytes. */
export interface Area {
  name: string
  offset: number
  length: number
}

/** The names of the areas that a range touches. */
export function areaNames(areas: readonly Area[], offset: number, length: number): string {
  const touched = areas.filter((area) => area.offset < offset + length && offset < area.offset + area.length)
  return [...new Set(touched.map(({ name }) => name))].join(', ')
}
