import { collectDefaultMetrics, Gauge, Registry } from "prom-client";
import type { Scheduler } from "../scheduler/scheduler.js";
import type { Route } from "./http/route.js";

/** The figures are the whole farm's, so every server gives the same. */
export function metricsRoute(scheduler: Scheduler): Route {
  const registry = new Registry();
  collectDefaultMetrics({ register: registry, prefix: "hearth_" });
  const gauge = (name: string, help: string, read: () => number): void => {
    const metric: Gauge = new Gauge({
      name: `hearth_${name}`,
      help,
      registers: [registry],
      collect: () => metric.set(read()),
    });
  };
  const tasks = (running: boolean): number =>
    [...scheduler.board.live.values()].filter((task) => Boolean(task.lease) === running).length;
  gauge("queued_actions", "Actions that wait for a slot.", () => tasks(false));
  gauge("running_actions", "Actions that have a slot.", () => tasks(true));
  gauge("executors", "Executors and bots in the farm.", () => scheduler.fleet.executors().length);
  gauge("slots", "Slots in the farm.", () => scheduler.fleet.executors().reduce((sum, { slots }) => sum + slots, 0));
  return {
    method: "GET",
    path: /^\/metrics$/,
    authorize: () => {},
    handle: async ({ response }) =>
      void response.setHeader("content-type", registry.contentType).end(await registry.metrics()),
  };
}
