import type { DirectorySource } from "../../reapi/directory.js";
import { areCompatible } from "../home/compatibility.js";
import type { StagedJob } from "../home/worker-home.js";

/** A shared directory is cleaned only when no request is in it, so after this many it is left to drain. */
const MAX_REQUESTS_BETWEEN_PAUSES = 1000;

/** One request's hold on a worker. */
export interface Claim {
  /** Unset if the request must have the worker to itself. */
  readonly sharing: StagedJob | undefined;
  /** A replay or a checkpoint, which is soon over. */
  readonly isBackground: boolean;
  /** Not even a multiplex worker takes another. */
  readonly isExclusive?: boolean;
  /** Another request has been on the worker at the same time. */
  hadNeighbours: boolean;
}

/** The requests that are on one worker, and whether another can join them. */
export class Claims {
  private readonly claims = new Set<Claim>();
  private sincePause = 0;

  get size(): number {
    return this.claims.size;
  }

  get hasBackgroundWork(): boolean {
    return [...this.claims].some((claim) => claim.isBackground);
  }

  get isExclusive(): boolean {
    return [...this.claims].some((claim) => claim.isExclusive);
  }

  add(claim: Claim): void {
    this.sincePause = this.claims.size === 0 ? 1 : this.sincePause + 1;
    this.claims.add(claim);
    if (this.claims.size > 1) for (const each of this.claims) each.hadNeighbours = true;
  }

  delete(claim: Claim): void {
    this.claims.delete(claim);
  }

  async canShareWith(job: StagedJob, directories: DirectorySource): Promise<boolean> {
    for (const { sharing } of this.claims) {
      // Whichever of the two has lost a directory to eviction finds that out by itself.
      if (!sharing || !(await areCompatible(job, sharing, directories).catch(() => false))) return false;
    }
    return this.claims.size === 0 || this.sincePause < MAX_REQUESTS_BETWEEN_PAUSES;
  }
}
