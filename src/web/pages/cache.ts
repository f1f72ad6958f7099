import { formatBytes } from "../../base/units.js";
import { statsOf } from "../../storage/inspection.js";
import { html } from "../html.js";
import { code, count, empty, note, table } from "../parts.js";
import type { Loaded, Resource } from "../resource.js";

export const cacheResource: Resource = {
  pagePath: "/cache",
  jsonPath: "/api/cache",
  async load({ caller }, { leaves }): Promise<Loaded> {
    caller.require("admin");
    const stores = await statsOf(leaves.filter((leaf) => leaf.isLocal));
    const list = table(stores, {
      Store: ({ name }) => name ?? "",
      Type: ({ type }) => type ?? "",
      Entries: ({ entries }) => count(entries ?? 0),
      Size: ({ bytes }) => formatBytes(bytes ?? 0),
      Limit: ({ maxBytes }) => formatBytes(maxBytes ?? 0),
      Full: ({ bytes, maxBytes }) => html`<meter value="${bytes ?? 0}" max="${maxBytes ?? 0}"></meter>`,
    });
    const body = [
      stores.length > 0 ? list : empty("This server has no disk or memory store of its own."),
      stores.length < leaves.length &&
        note(["Counting a bucket means listing it, which ", code("hearth cache stats"), " does."]),
    ];
    return { json: { stores }, page: () => ({ title: "Cache", body }) };
  },
};
