import { spawnSync } from "node:child_process";
import { closeSync, constants, openSync, readFileSync } from "node:fs";
import koffi from "koffi";
import { errnoOf, failedPrecondition, messageOf } from "../../../reapi/errors.js";
import { checked, IS_LINUX, native } from "../../../sandbox/libc.js";

const mountCall = native("int mount(const char*, const char*, const char*, unsigned long, const char*)");
const unmountCall = native("int umount2(const char*, int)");
const socketPair = native("int socketpair(int, int, int, void*)");
const receiveMessage = native("long recvmsg(int, void*, int)");

const NO_SUID_NO_DEV = 2 | 4;
const DETACH = 2;
const [AF_UNIX, SOCK_STREAM, MSG_DONTWAIT, SOCK_CLOEXEC, MSG_CMSG_CLOEXEC] = [1, 1, 0x40, 0x80000, 0x40000000];
const FUSERMOUNT = "fusermount3";

const isRoot = (): boolean => process.getuid?.() === 0;

/** Mounts an empty FUSE file system, and gives the descriptor on which its requests come. */
export function mountFuse(mountPoint: string): number {
  try {
    if (!IS_LINUX) throw new Error("Hearth speaks only Linux's FUSE protocol");
    return isRoot() ? mountAsRoot(mountPoint) : mountThroughHelper(mountPoint);
  } catch (error) {
    throw failedPrecondition(
      `cannot mount FUSE on ${mountPoint}: ${messageOf(error)}. It needs /dev/fuse (\`modprobe fuse\`; in a ` +
        "container, --device /dev/fuse and SYS_ADMIN) and, for a user other than root, the package fuse3.",
    );
  }
}

/** Does nothing if nothing is mounted there. It also clears the dead mount that a crash leaves. */
export function unmountFuse(mountPoint: string): void {
  const escaped = mountPoint.replace(/[ \t\n\\]/g, (it) => `\\${it.charCodeAt(0).toString(8).padStart(3, "0")}`);
  if (!IS_LINUX || !readFileSync("/proc/self/mounts", "utf8").includes(` ${escaped} fuse.hearth `)) return;
  if (isRoot()) checked(unmountCall(mountPoint, DETACH), `unmount ${mountPoint}`);
  else runHelper(["-u", "-z", "--", mountPoint]);
}

function mountAsRoot(mountPoint: string): number {
  const descriptor = openSync("/dev/fuse", constants.O_RDWR);
  try {
    // Commands may run as another user. The data directory's mode keeps everyone else out.
    const options = `fd=${descriptor},rootmode=40000,user_id=0,group_id=0,allow_other,default_permissions`;
    checked(mountCall("hearth", mountPoint, "fuse.hearth", NO_SUID_NO_DEV, options), "mount");
    return descriptor;
  } catch (error) {
    closeSync(descriptor);
    throw error;
  }
}

/** The set-user-ID helper mounts, and passes the descriptor back over a socket. */
function mountThroughHelper(mountPoint: string): number {
  const pair = Buffer.alloc(8);
  checked(socketPair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair), "socketpair");
  const [ours, theirs] = [pair.readInt32LE(0), pair.readInt32LE(4)];
  try {
    runHelper(["-o", "fsname=hearth,subtype=hearth,default_permissions", "--", mountPoint], theirs);
    return receiveDescriptor(ours);
  } finally {
    closeSync(ours);
    closeSync(theirs);
  }
}

function runHelper(args: string[], socket?: number): void {
  const env = { PATH: process.env.PATH, _FUSE_COMMFD: "3" };
  const { status, stderr, error } = spawnSync(FUSERMOUNT, args, {
    env,
    stdio: ["ignore", "ignore", "pipe", socket ?? "ignore"],
  });
  if (error) throw errnoOf(error) === "ENOENT" ? new Error(`${FUSERMOUNT} is not installed`) : error;
  if (status !== 0) throw new Error(stderr.toString().trim());
}

function receiveDescriptor(socket: number): number {
  const [data, vector, control, message] = [Buffer.alloc(1), Buffer.alloc(16), Buffer.alloc(24), Buffer.alloc(56)];
  const point = (from: Buffer, offset: number, to: Buffer, length: number): void => {
    from.writeBigUInt64LE(koffi.address(to), offset);
    from.writeBigUInt64LE(BigInt(length), offset + 8);
  };
  // An iovec, and a msghdr with it and with room for one SCM_RIGHTS message.
  point(vector, 0, data, data.length);
  point(message, 16, vector, 1);
  point(message, 32, control, control.length);
  checked(receiveMessage(socket, message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC), "recvmsg");
  return control.readInt32LE(16);
}
