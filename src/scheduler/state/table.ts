/** What keeping a value costs beside its key and its JSON. */
export const OVERHEAD_BYTES = 300;

export interface TableListener<Value> {
  changed(key: string, value: Value): void;
  /** Changes may have been missed, as after a lost connection. This is all that there is now. */
  reset(values: ReadonlyMap<string, Value>): void;
}

/** JSON values by key, which every server shares. A key has no spaces. */
export interface Table<Value> {
  get(key: string): Promise<Value | undefined>;
  /** Adds a value under a new key. Refuses one that lasts for ever, if the table has `maxLasting` of those. */
  insert(key: string, value: Value, maxLasting: number): Promise<boolean>;
  /**
   * Replaces a value in one atomic step, and gives the value then. `change` may be called
   * more than once; it gives nothing to leave the value as it is.
   */
  update(key: string, change: (current: Value | undefined) => Value | undefined): Promise<Value | undefined>;
  /** Starts with a reset, and then tells of every change, in order, this server's own included. */
  follow(listener: TableListener<Value>): Promise<void>;
}

export interface TableRules<Value> {
  readonly name: string;
  /** How long a value is kept after its last change. Nothing means for ever. */
  lifetimeMs(value: Value): number | undefined;
  /** Of all the values that expire. The oldest go sooner if there are more. */
  readonly maxExpiringBytes?: number;
  /** Other servers follow it. */
  readonly isFollowed: boolean;
}

/** JSON messages to the servers that listen now. One that is cut off from Redis misses them. */
export interface Channel<Message> {
  publish(message: Message): Promise<void>;
  subscribe(hear: (message: Message) => void): Promise<void>;
}
