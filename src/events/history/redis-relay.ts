import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { RedisConnections, type RedisOptions } from "../../scheduler/state/redis-connections.js";
import type { Entry } from "./records.js";

/** A server that starts catches up on this many batches. */
const MAX_BATCHES = 2000;
const POLL_MS = 2000;

export interface Relay {
  send(entries: readonly Entry[]): Promise<unknown>;
  close(): void;
}

/** Gives every server the history that the others record, through a Redis stream. */
export async function openRelay(options: RedisOptions, receive: (entries: Entry[]) => Promise<void>): Promise<Relay> {
  const connections = new RedisConnections(options);
  const [writer, reader] = [await connections.connect(), await connections.connect()];
  const [stream, sender] = [`${connections.namespace}:history:1`, randomUUID()];
  let isClosed = false;

  const follow = async (): Promise<void> => {
    for (let lastId = "0"; !isClosed; ) {
      try {
        const [[, batches] = ["", []]] =
          (await reader.xread("COUNT", 16, "BLOCK", POLL_MS, "STREAMS", stream, lastId)) ?? [];
        for (const [id, [from, entries = "[]"]] of batches) {
          lastId = id;
          if (from !== sender && !isClosed) await receive(JSON.parse(entries));
        }
      } catch {
        // The connection reports its own loss, and the journal that of the store.
        await sleep(POLL_MS, undefined, { ref: false });
      }
    }
  };
  void follow();
  return {
    send: (entries) => writer.xadd(stream, "MAXLEN", "~", MAX_BATCHES, "*", sender, JSON.stringify(entries)),
    close(): void {
      isClosed = true;
      connections.close();
    },
  };
}
