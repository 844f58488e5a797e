import type { Random } from '../simulation/random.js'

const MAX_OVERBOOKING = 3

/** Spreads a budget of checks over the crash points of one run, without knowing what the later ones will need. */
export class Allowance {
  private readonly budget: number
  private readonly checksPerImage: number
  private readonly random: Random
  private pointsLeft: number
  private granted: number = 0

  /** `checksPerImage` is the least that an image is allowed, counting the crashes of its recovery. */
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
    // Many points have an image or two and leave their share unused, so shares are overbooked by as much.
    const overbooking = Math.max(1, Math.min(MAX_OVERBOOKING, (this.granted + 1) / (spent + 1)))
    const checks = (left * overbooking) / (overbooking + --this.pointsLeft)
    this.granted += checks
    // Likewise many recoveries write little, and cost less than they are allowed.
    const cost = Math.max(1, Math.min(this.checksPerImage, (spent + this.checksPerImage) / (tried + 1)))
    // Rounding at random spreads a budget of less than one image for each point.
    return { checks, images: Math.floor(checks / cost + this.random.next() / 2 ** 32) }
  }
}
