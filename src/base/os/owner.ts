/** A user of this machine. */
export interface Owner {
  readonly uid: number;
  readonly gid: number;
}

export function ownUser(): Owner {
  return { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 };
}
