import { formatBytes, formatDuration } from "../../base/units.js";
import type { hearthV1 } from "../../reapi/wire/messages.js";
import { type FarmStatus, farmStatusOf, labelOf } from "../../scheduler/farm-status.js";
import type { PoolReport } from "../../workers/admin/worker-admin.js";
import { HOW_TO_ASK_FOR_WORKERS } from "../../workers/planning/dialect.js";
import { shortKey } from "../../workers/planning/worker-key.js";
import { html } from "../html.js";
import { code, count, empty, type Page, section, table } from "../parts.js";
import type { Loaded, Resource } from "../resource.js";

export const farmResource: Resource = {
  pagePath: "/farm",
  jsonPath: "/api/farm",
  async load({ caller }, { scheduler, admin }): Promise<Loaded> {
    caller.require("admin");
    const [status, { pools, images }] = [farmStatusOf(scheduler), await admin.listPools()];
    return { json: { ...status, pools, images }, page: () => render(status, pools, images) };
  },
};

function render(
  { executors, queues }: FarmStatus,
  pools: readonly PoolReport[],
  images: readonly hearthV1.Image.$Properties[],
): Page {
  const executorList = table(executors, {
    Name: labelOf,
    "Busy slots": ({ busySlots, slots }) => `${busySlots} of ${slots}`,
    "Size class": ({ sizeClass }) => sizeClass,
    "Warm keys": ({ warmKeys }) => warmKeys,
    Platform: ({ platform }) => code(platform.join(" ")),
  });
  const queueList = table(queues, {
    Instance: ({ instanceName }) => instanceName || "(default)",
    Needs: ({ platform }) => code(platform.join(" ")),
    "Size class": ({ sizeClass }) => sizeClass,
    Queued: ({ queued }) => count(queued),
    Running: ({ running }) => count(running),
    "Longest wait": ({ longestWaitMs }) => formatDuration(longestWaitMs),
  });
  const poolList = table(pools, {
    Tool: ({ tool, barredBecause }) => [
      tool ?? "",
      barredBecause ? html`<div class="dim">runs one-shot: ${barredBecause}</div>` : "",
    ],
    Key: ({ key }) => code(shortKey(key ?? "")),
    Executor: ({ executor }) => executor ?? "",
    Workers: ({ workers }) => workers?.length ?? 0,
    Restored: ({ restoredRequests }) => count(restoredRequests ?? 0),
    "Warm requests": ({ warmRequests, requests }) => `${count(warmRequests ?? 0)} of ${count(requests ?? 0)}`,
    Memory: ({ workers }) => formatBytes((workers ?? []).reduce((sum, { memoryBytes }) => sum + (memoryBytes ?? 0), 0)),
    "Time saved": ({ timeSavedMs }) => formatDuration(timeSavedMs ?? 0),
  });
  const imageList = table(images, {
    Image: ({ reference }) => code(reference ?? ""),
    Executor: ({ executor }) => executor ?? "",
    State: ({ state }) => html`<div>${state ?? ""}</div>`,
    Size: ({ bytes }) => formatBytes(bytes ?? 0),
  });
  const noPools = `No action has asked for a worker yet. ${HOW_TO_ASK_FOR_WORKERS}`;
  const body = [
    section(
      "Executors",
      executors.length > 0 ? executorList : empty(["None has joined. Start ", code("hearth executor"), "."]),
    ),
    section("Queues", queues.length > 0 ? queueList : empty("No action is waiting or running.")),
    section("Worker pools", pools.length > 0 ? poolList : empty(noPools)),
    images.length > 0 && section("Container images", imageList),
  ];
  return { title: "Farm", body, isLive: true };
}
