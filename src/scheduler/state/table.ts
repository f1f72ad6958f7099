export interface TableListener<Value> {
  changed(key: string, value: Value): void;
  /** Changes may have been missed, as after a lost connection. This is all that there is now. */
  reset(values: ReadonlyMap<string, Value>): void;
}

/** JSON values by key, which every server shares. */
export interface Table<Value> {
  get(key: string): Promise<Value | undefined>;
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
  /** Other servers follow it. */
  readonly isFollowed: boolean;
}
