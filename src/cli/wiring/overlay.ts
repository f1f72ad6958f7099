import { join } from "node:path";
import { failedPrecondition, messageOf } from "../../base/errors.js";
import { makesReflinks } from "../../build-dir/disk/file-system.js";
import { mountOverlay, type OverlayMount } from "../../build-dir/disk/overlay/overlay-mount.js";
import type { Config } from "../../config/schema.js";

export interface ChosenOverlay {
  readonly overlay: OverlayMount | undefined;
  /** How inputs get into a build directory, and why in that way. It ends the sentence "Inputs are …". */
  readonly staging: string;
}

/** Mounts an overlay in an empty folder, if the config allows one and the machine can. */
export async function chooseOverlay({ buildDir }: Config, folder: string): Promise<ChosenOverlay> {
  if (buildDir === "virtual") return { overlay: undefined, staging: "fetched on first use, through FUSE" };
  const copied = `${makesReflinks(folder) ? "reflinked" : "copied"} once, and then moved between actions`;
  if (buildDir === "naive") return { overlay: undefined, staging: copied };
  try {
    return { overlay: await mountOverlay(join(folder, "overlay")), staging: "shared through an overlay" };
  } catch (error) {
    if (buildDir === "auto") return { overlay: undefined, staging: `${copied}: ${messageOf(error)}` };
    throw failedPrecondition(`cannot use --build-dir overlay: ${messageOf(error)}. Use --build-dir auto.`);
  }
}
