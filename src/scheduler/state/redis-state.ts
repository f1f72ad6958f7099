import { createHash } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { Redis } from "ioredis";
import { KeyedMutex } from "../../base/async/keyed-mutex.js";
import { Code, HearthError, messageOf } from "../../base/errors.js";
import type { Log } from "../../base/log.js";
import { checkVersion } from "../../base/os/versioned-file.js";
import { RedisConnections, type RedisOptions } from "./redis-connections.js";
import { makeTables, type SchedulerState } from "./scheduler-state.js";
import type { Table, TableListener, TableRules } from "./table.js";

const FORMAT = { format: "hearth-scheduler-state", version: 1 };
const MAX_CONFLICTS = 100;

/** Sets KEYS[1] to ARGV[2] if it still has the value whose SHA-1 is ARGV[1], and announces that on ARGV[4]. */
const COMPARE_AND_SET = `
if redis.sha1hex(redis.call("GET", KEYS[1]) or "") ~= ARGV[1] then return 0 end
if ARGV[3] == "" then redis.call("SET", KEYS[1], ARGV[2]) else redis.call("SET", KEYS[1], ARGV[2], "PX", ARGV[3]) end
if ARGV[4] ~= "" then redis.call("PUBLISH", ARGV[4], KEYS[1] .. " " .. ARGV[2]) end
return 1`;

/** The state that any number of servers share. */
export async function openRedisState(options: RedisOptions): Promise<SchedulerState> {
  const connections = new RedisConnections(options);
  const commands = await connections.connect();
  const { namespace, host } = connections;
  await commands.set(`${namespace}:format`, JSON.stringify(FORMAT), "NX");
  checkVersion((await commands.get(`${namespace}:format`)) ?? "", { ...FORMAT, path: `the state in Redis at ${host}` });
  const connection = { commands, namespace, log: options.log, connect: () => connections.connect() };
  return { ...makeTables((rules) => new RedisTable(rules, connection)), close: async () => connections.close() };
}

interface Connection {
  readonly commands: Redis;
  readonly namespace: string;
  readonly log: Log;
  connect(): Promise<Redis>;
}

class RedisTable<Value> implements Table<Value> {
  /** Starts each key, and names the channel. */
  private readonly prefix: string;
  /** So that only other servers can cause a conflict. */
  private readonly mutex = new KeyedMutex();

  constructor(
    private readonly rules: TableRules<Value>,
    private readonly connection: Connection,
  ) {
    this.prefix = `${connection.namespace}:${rules.name}:`;
  }

  async get(key: string): Promise<Value | undefined> {
    return parse(await this.read(key));
  }

  update(key: string, change: (current: Value | undefined) => Value | undefined): Promise<Value | undefined> {
    return this.mutex.run(key, () => this.swap(key, change));
  }

  private async swap(
    key: string,
    change: (current: Value | undefined) => Value | undefined,
  ): Promise<Value | undefined> {
    for (let conflicts = 0; conflicts < MAX_CONFLICTS; conflicts++) {
      const text = await this.read(key);
      const value = change(parse(text));
      if (value === undefined) return parse(text);
      const expected = createHash("sha1").update(text).digest("hex");
      const args = [
        expected,
        JSON.stringify(value),
        this.rules.lifetimeMs(value) ?? "",
        this.rules.isFollowed ? this.prefix : "",
      ];
      if (await this.connection.commands.eval(COMPARE_AND_SET, 1, this.prefix + key, ...args).catch(unavailable))
        return value;
      await sleep(Math.random() * conflicts);
    }
    throw new HearthError(Code.UNAVAILABLE, `too many clients are changing ${this.rules.name} ${key} at once. Retry.`);
  }

  async follow(listener: TableListener<Value>): Promise<void> {
    const subscriber = await this.connection.connect();
    /** Messages wait here while a snapshot is read, so that none is overwritten by an older value. */
    let backlog: string[] | undefined;
    const deliver = (message: string): void => {
      const space = message.indexOf(" ", this.prefix.length);
      listener.changed(message.slice(this.prefix.length, space), JSON.parse(message.slice(space)));
    };
    const catchUp = async (): Promise<void> => {
      backlog ??= [];
      await subscriber.subscribe(this.prefix);
      listener.reset(await this.snapshot());
      for (const message of backlog ?? []) deliver(message);
      backlog = undefined;
    };
    subscriber.on("message", (_, message: string) => (backlog ? backlog.push(message) : deliver(message)));
    subscriber.on("ready", () =>
      catchUp().catch((error: unknown) => {
        this.connection.log.warn({ error: messageOf(error) }, "cannot read the state from Redis; reconnecting");
        backlog = undefined;
        subscriber.disconnect(true);
      }),
    );
    await catchUp();
  }

  private async snapshot(): Promise<Map<string, Value>> {
    const { commands } = this.connection;
    const values = new Map<string, Value>();
    for await (const keys of commands.scanStream({ match: `${this.prefix}*`, count: 1000 }) as AsyncIterable<
      string[]
    >) {
      for (const [index, text] of (keys.length > 0 ? await commands.mget(keys) : []).entries()) {
        if (text) values.set(keys[index]?.slice(this.prefix.length) ?? "", JSON.parse(text));
      }
    }
    return values;
  }

  private async read(key: string): Promise<string> {
    return (await this.connection.commands.get(this.prefix + key).catch(unavailable)) ?? "";
  }
}

function parse<Value>(text: string): Value | undefined {
  return text === "" ? undefined : JSON.parse(text);
}

function unavailable(error: unknown): never {
  throw new HearthError(Code.UNAVAILABLE, `Redis does not answer: ${messageOf(error)}. Retry.`);
}
