import { chownSync, closeSync, constants, openSync, unlinkSync } from "node:fs";
import { Socket } from "node:net";
import type { Readable } from "node:stream";
import { checked, native } from "./libc.js";
import type { Owner } from "./sandbox.js";

const mkfifo = native("int mkfifo(const char*, unsigned int)");

export interface Streams {
  readonly stdin: Socket;
  /** Descriptors 1, 2 and so on. */
  readonly outputs: Readable[];
}

/**
 * Named pipes between the server and a command, so that its traffic bypasses the launcher.
 * Sockets would not do: a script cannot open /dev/stderr when that is a socket.
 */
export class Pipes {
  readonly paths: string[] = [];
  private readonly descriptors: number[] = [];

  constructor(prefix: string, outputs: number, owner: Owner | undefined) {
    try {
      for (let index = 0; index <= outputs; index++) {
        const path = `${prefix}.${index}`;
        checked(mkfifo(path, 0o600), `mkfifo ${path}`);
        this.paths.push(path);
        if (owner) chownSync(path, owner.uid, owner.gid);
        this.descriptors.push(openSync(path, constants.O_RDONLY | constants.O_NONBLOCK));
      }
      // A pipe opens for writing only while it has a reader, which is why stdin was opened above.
      this.descriptors.push(openSync(`${prefix}.0`, constants.O_WRONLY | constants.O_NONBLOCK));
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Call once the command has its ends open; before that, a read would report the end of the stream. */
  connect(): Streams {
    const stdin = this.descriptors.pop();
    const outputs = this.descriptors.splice(1);
    this.close();
    return {
      // Writing to a command that has ended fails, and its exit tells the better story.
      stdin: new Socket({ fd: stdin, readable: false }).on("error", () => {}),
      outputs: outputs.map((fd) => new Socket({ fd, writable: false })),
    };
  }

  close(): void {
    for (const descriptor of this.descriptors.splice(0)) closeSync(descriptor);
    for (const path of this.paths.splice(0)) unlinkSync(path);
  }
}
