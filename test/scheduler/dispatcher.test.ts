import { setImmediate } from "node:timers/promises";
import fc from "fast-check";
import { expect, it } from "vitest";
import { Dispatcher } from "../../src/scheduler/dispatcher.js";

const POOLS = ["a", "b"];
const step = fc.oneof(
  fc.record({ submit: fc.constantFrom(...POOLS), priority: fc.integer({ min: -2, max: 2 }) }),
  fc.record({ finish: fc.nat() }),
  fc.record({ cancel: fc.nat() }),
);

it("ends each task once, fills but never overfills the slots, and starts the most urgent first", async () => {
  await fc.assert(
    fc.asyncProperty(fc.array(step, { maxLength: 80, size: "max" }), async (script) => {
      const dispatcher = new Dispatcher();
      const tasks = [];
      const inState = (state, pool?) => tasks.filter((task) => task.state === state && (!pool || task.pool === pool));
      for (const pool of POOLS) {
        const run = (task, signal) =>
          new Promise((resolve) => {
            const [mostUrgent] = [task, ...inState("queued", pool)].sort(
              (left, right) => left.priority - right.priority || left.id - right.id,
            );
            task.wasInOrder = mostUrgent === task && task.pool === pool;
            task.finish = () => resolve({});
            signal.addEventListener("abort", task.finish);
          });
        dispatcher.addExecutor({ slots: 2, platform: [{ name: "Pool", value: pool }], run });
      }

      for (const { submit: pool, priority, finish, cancel } of script) {
        if (pool) {
          const task = {
            id: tasks.length,
            pool,
            priority,
            state: "queued",
            ends: 0,
            requirements: [{ name: "Pool", value: pool }],
          };
          const onStart = () => Object.assign(task, { state: "running" });
          const onEnd = () => Object.assign(task, { state: "ended", ends: task.ends + 1 });
          tasks.push(Object.assign(task, { job: task, onStart, onEnd }));
          dispatcher.submit(task);
        }
        tasks[finish % tasks.length]?.finish?.();
        if (tasks[cancel % tasks.length]) dispatcher.cancel(tasks[cancel % tasks.length], new Error("cancelled"));
        await setImmediate();
        for (const name of POOLS) {
          const running = inState("running", name).length;
          expect(running).toBe(Math.min(2, running + inState("queued", name).length));
        }
      }
      await dispatcher.cancelAll(new Error("over"));
      expect(tasks.filter((task) => task.ends !== 1 || task.wasInOrder === false)).toEqual([]);
    }),
    { numRuns: 50 },
  );
});
