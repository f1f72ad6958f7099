import { Counter } from "prom-client";
import type { Scheduler } from "../../scheduler/scheduler.js";
import { Metrics } from "./metrics.js";

/** Counters are this server's; the gauges of `watch` are the whole farm's. */
export class ServerMetrics extends Metrics {
  private readonly lookups = new Counter({
    ...this.named("action_cache_lookups_total", "GetActionResult calls."),
    labelNames: ["result"],
  });

  constructor() {
    super();
    for (const result of ["hit", "miss"]) this.lookups.inc({ result }, 0);
  }

  lookedUp(isHit: boolean): void {
    this.lookups.inc({ result: isHit ? "hit" : "miss" });
  }

  watch({ board, fleet }: Scheduler): void {
    const tasks = (running: boolean): number =>
      [...board.live.values()].filter(({ lease }) => Boolean(lease) === running).length;
    this.gauge("queued_actions", "Actions that wait for a slot.", () => tasks(false));
    this.gauge("running_actions", "Actions that have a slot.", () => tasks(true));
    this.gauge("executors", "Executors and bots in the farm.", () => fleet.executors().length);
    this.gauge("slots", "Slots in service.", () => fleet.executors().reduce((sum, { slots }) => sum + slots, 0));
    this.gauge(
      "sick_executors",
      "Executors that are benched or have no slot in service.",
      () => fleet.executors().filter(({ slots, isBenched }) => isBenched || slots === 0).length,
    );
  }
}
