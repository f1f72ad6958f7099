import fc from "fast-check";
import { expect, it } from "vitest";
import { html } from "../../src/web/html.js";
import { terminal } from "../../src/web/terminal.js";
import { publish, started } from "../support/build-events.js";
import { Client, wireDigestOf } from "../support/client.js";
import { startHearth } from "../support/fixtures.js";

it("lets no text become markup", () => {
  const hostile = fc.array(
    fc.oneof(fc.string(), fc.constantFrom("<", '"', "\x1b[31m", "\x1b[38;5;9m", "\x1b[1A", "\r", "\n")),
  );
  fc.assert(
    fc.property(hostile, (pieces) => {
      expect(html`${pieces}`.markup).not.toMatch(/[<>"']/);
      expect(terminal(pieces.join("")).markup.replace(/<\/?pre>|<span class="[\w -]+">|<\/span>/g, "")).not.toMatch(
        /[<>"']/,
      );
    }),
  );
});

it("shows a console as a terminal would", () => {
  const text = "\x1b[32mINFO:\x1b[0m kept\r\n[1 / 2] erased\r\n\r\x1b[1A\x1b[K\x1b[1m\x1b[31mERROR\x1b[0m";
  expect(terminal(text).markup).toBe(
    '<pre><span class="green">INFO:</span> kept\n<span class="red bold">ERROR</span></pre>',
  );
});

it("shows a reader only the builds of its instances", async () => {
  const key = "the-key-of-team-blue";
  const auth = {
    anonymous: [{ roles: ["execute"], instances: ["red"] }],
    apiKeys: [{ name: "blue", key, grants: [{ roles: ["write"], instances: ["blue"] }] }],
  };
  const hearth = await startHearth({ config: { auth } });
  const blue = new Client(hearth.url, { headers: { "x-api-key": key } });
  await publish(blue, "secret", [started], { projectId: "blue" }).finally(() => blue.close());
  await publish(hearth.client, "open", [started], { projectId: "red" });
  await expect(publish(hearth.client, "secret", [started], { projectId: "blue" })).rejects.toThrow(/needs credentials/);

  expect((await hearth.api("invocations")).builds.map(({ id }) => id)).toEqual(["open"]);
  const digest = `${wireDigestOf("").hash}/0?instance=blue`;
  const status = async (path) => (await fetch(hearth.httpUrl + path)).status;
  for (const path of [
    "/invocation/secret",
    "/api/invocations/secret",
    "/farm",
    "/api/cache",
    `/blob/${digest}`,
    `/tree/${digest}`,
    `/action/${digest}`,
  ])
    expect(await status(path), path).toBe(401);
  expect(
    await Promise.all(["/invocation/open", "/invocation/absent", "/action/bad?instance=red", "/?before=x"].map(status)),
  ).toEqual([200, 404, 400, 400]);
});
