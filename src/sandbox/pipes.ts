import { closeSync, constants, openSync, rmSync } from "node:fs";
import { Socket } from "node:net";
import { checked, native } from "./libc.js";

const mkfifo = native("int mkfifo(const char*, unsigned int)");

export interface Streams {
  readonly stdin: Socket;
  readonly stdout: Socket;
  readonly stderr: Socket;
}

/**
 * Named pipes between the server and a command, so that its traffic bypasses the launcher.
 * Sockets would not do: a script cannot open /dev/stderr when that is a socket.
 */
export class Pipes {
  readonly paths: readonly [string, string, string];
  private readonly descriptors: number[] = [];

  constructor(prefix: string) {
    this.paths = [`${prefix}.in`, `${prefix}.out`, `${prefix}.err`];
    try {
      for (const path of this.paths) {
        checked(mkfifo(path, 0o600), `mkfifo ${path}`);
        this.descriptors.push(openSync(path, constants.O_RDONLY | constants.O_NONBLOCK));
      }
      // A pipe opens for writing only while it has a reader, which is why stdin was opened above.
      this.descriptors.push(openSync(this.paths[0], constants.O_WRONLY | constants.O_NONBLOCK));
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Call once the command has its ends open; before that, a read would report the end of the stream. */
  connect(): Streams {
    const [stdout, stderr, stdin] = this.descriptors.splice(1);
    this.close();
    return {
      // Writing to a command that has ended fails, and its exit tells the better story.
      stdin: new Socket({ fd: stdin, readable: false }).on("error", () => {}),
      stdout: new Socket({ fd: stdout, writable: false }),
      stderr: new Socket({ fd: stderr, writable: false }),
    };
  }

  close(): void {
    for (const descriptor of this.descriptors.splice(0)) closeSync(descriptor);
    for (const path of this.paths) rmSync(path, { force: true });
  }
}
