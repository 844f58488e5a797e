import type { Random } from '../simulation/random.js'

const MAX_OVERBOOKING = 3

/** Spreads a budget of checks over the crash points of one run, without knowing what the later ones will need. */
export class Allowance {
  private readonly budget: number
  private readonly checksPerImage: number
  private readonly random: Random
  private pointsLeft: number
  private granted: number = 0

  /** `checksPerImage` is the least that one image is granted: its own check, and those for crashes of its recovery. */
  constructor(budget: number, points: number, checksPerImage: number, random: Random) {
    this.budget = budget
    this.pointsLeft = points
    this.checksPerImage = checksPerImage
    this.random = random
  }

  /** What the next point may use, given the checks spent and the images tried at the earlier ones. */
  next(spent: number, tried: number): { checks: number; images: number } {
    if (this.budget === Infinity) return { checks: Infinity, images: Infinity }
    const left = Math.max(0, this.budget - spent)
    // Many points have an image or two and leave their share unused, so each share is scaled up by the ratio of
    // checks granted to checks spent so far.
    const overbooking = Math.max(1, Math.min(MAX_OVERBOOKING, (this.granted + 1) / (spent + 1)))
    this.pointsLeft--
    const checks = (left * overbooking) / (overbooking + this.pointsLeft)
    this.granted += checks
    // Many recoveries write little and need fewer checks than they are granted, so an image costs the average so far.
    const cost = Math.max(1, Math.min(this.checksPerImage, (spent + this.checksPerImage) / (tried + 1)))
    // With less than one image for each point, rounding down would try none. Rounding at random tries some points.
    return { checks, images: Math.floor(checks / cost + this.random.next() / 2 ** 32) }
  }
}
