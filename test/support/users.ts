/** Debian's "games", which every system has. */
export const UNPRIVILEGED = { uid: 5, gid: 60 };
export const BECOME_UNPRIVILEGED = [
  "setpriv",
  `--reuid=${UNPRIVILEGED.uid}`,
  `--regid=${UNPRIVILEGED.gid}`,
  "--clear-groups",
];
