import { LRUCache } from "lru-cache";
import type { WarmKey } from "../jobs/executor-link.js";
import type { Job } from "../jobs/job.js";
import { CONTAINER_IMAGE, imageAffinity, RESOLVED_IMAGE } from "../reapi/container-image.js";
import { propertyValue, sortedPlatform } from "../reapi/platform.js";
import type { Images } from "../sandbox/images/images.js";

const MAX_REPORTED = 100;

/** Gives each job that names a container image that image, and tells the scheduler which ones are here. */
export class JobImages {
  /** By the name that actions use. */
  private readonly used = new LRUCache<string, { reference: string; pullMs: number; runMs: number }>({
    max: MAX_REPORTED,
  });

  /** `ownNames` are the images that the executor claims to be, by its `platform.properties`. */
  constructor(
    private readonly images: Images,
    private readonly ownNames: readonly string[],
  ) {}

  /** The job that `use` gets names its image by digest. */
  async with<Result>(job: Job, signal: AbortSignal, use: (job: Job) => Promise<Result>): Promise<Result> {
    const name = propertyValue(job.platform, CONTAINER_IMAGE);
    if (!job.needsImage || !name || this.ownNames.includes(name)) return use(job);
    const { reference, pullMs, release } = await this.images.use(name, signal);
    const startedAt = performance.now();
    try {
      return await use({
        ...job,
        platform: sortedPlatform([...job.platform, { name: RESOLVED_IMAGE, value: reference }]),
      });
    } finally {
      release();
      this.used.set(name, { reference, pullMs, runMs: performance.now() - startedAt });
    }
  }

  /** To the dispatcher an image is like a warm worker for every slot, whose cold start is the pull. */
  warmKeys(slots: number): WarmKey[] {
    return [...this.used]
      .filter(([, { reference }]) => this.images.has(reference))
      .map(([name, { pullMs, runMs }]) => ({
        affinity: imageAffinity(name),
        capacity: slots,
        warmUpMs: pullMs,
        requestMs: runMs,
      }));
  }
}
