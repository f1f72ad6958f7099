import { Hearth, removeFolder } from "../test/support/hearth.js";
import { unprivilegedOptions } from "../test/support/users.js";
import { using } from "./report.js";

/** Measures a new server with no flags, as root and then as another user. */
export async function asEachUser(measure: (hearth: Hearth, user: string) => Promise<void>): Promise<void> {
  await using(Hearth.start(), (hearth) => measure(hearth, "root"));
  const options = unprivilegedOptions();
  await using(Hearth.start(options), (hearth) => measure(hearth, "not root")).finally(() => removeFolder(options.home));
}
