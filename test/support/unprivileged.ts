import { afterAll } from "vitest";
import { type HearthOptions, removeFolder } from "./hearth.js";
import { unprivilegedOptions } from "./users.js";

/** For the tests of one file, after which its folder goes. */
export function asUnprivilegedUser(): HearthOptions {
  const options = unprivilegedOptions();
  afterAll(() => removeFolder(options.home));
  return options;
}
