import { readFileSync } from "node:fs";
import { get } from "node:https";
import { expect, it, onTestFinished } from "vitest";
import { Code } from "../../src/base/errors.js";
import { Workspace } from "../support/bazel.js";
import { certify } from "../support/certificates.js";
import { Client, wireDigestOf } from "../support/client.js";
import { startExecutor, startHearth, temporaryFolder } from "../support/fixtures.js";

it("gives each client certificate its roles, over gRPC and HTTP, and refuses strangers", async () => {
  const folder = temporaryFolder();
  const authority = certify(folder, "authority");
  const [own, ci, viewer, machine] = ["server", "ci", "viewer", "machine"].map((name) =>
    certify(folder, name, authority),
  );
  const stranger = certify(temporaryFolder(), "ci", certify(temporaryFolder(), "authority"));
  const roles = { ci: "execute", viewer: "read", machine: "executor" };
  const certificates = Object.entries(roles).map(([commonName, role]) => ({ commonName, grants: [{ roles: [role] }] }));
  const server = await startHearth({
    config: { slots: 0, tls: { ...own, clientCa: authority.cert }, auth: { certificates } },
  });
  // TLS cannot name a server by its IP address.
  const url = server.url.replace("127.0.0.1", "localhost");
  await startExecutor(url, "one", { config: { executor: { ...machine, ca: authority.cert } } });

  const pem = (identity) => ({
    ca: readFileSync(authority.cert),
    ...(identity && { cert: readFileSync(identity.cert), key: readFileSync(identity.key) }),
  });
  const execute = (identity) => {
    const client = new Client(url, pem(identity));
    return client
      .sh("true")
      .catch((error) => error)
      .then(({ code }) => code)
      .finally(() => client.close());
  };
  const status = (identity, path = `/ac/${wireDigestOf("absent").hash}`) =>
    new Promise((resolve) =>
      get(server.httpUrl + path, { ...pem(identity), agent: false }, (response) =>
        resolve(response.resume().statusCode),
      ),
    );
  const callers = [ci, viewer, stranger, undefined];
  expect(await Promise.all(callers.map(execute))).toEqual([
    Code.OK,
    Code.PERMISSION_DENIED,
    Code.UNAVAILABLE,
    Code.UNAVAILABLE,
  ]);
  expect(await Promise.all([...callers, own].map((identity) => status(identity)))).toEqual([404, 404, 401, 401, 403]);
  expect(await status(undefined, "/healthz")).toBe(200);
});

it("builds under Bazel over mutual TLS, with the lines that it prints", async () => {
  const folder = temporaryFolder();
  const authority = certify(folder, "authority");
  const [own, ci] = ["server", "ci"].map((name) => certify(folder, name, authority));
  const server = await startHearth({ config: { tls: { ...own, clientCa: authority.cert, onThreads: true } } });
  const workspace = new Workspace({ BUILD: 'genrule(name = "hello", outs = ["hello.txt"], cmd = "echo hello > $@")' });
  onTestFinished(() => workspace.dispose());
  workspace.useRc([...server.bazelrc, `build --tls_certificate=${authority.cert}`]);
  expect(await workspace.attempt("build", "//:hello")).toMatchObject({ succeeded: false });
  const { processes } = await workspace.run(
    "build",
    "//:hello",
    `--tls_client_certificate=${ci.cert}`,
    `--tls_client_key=${ci.key}`,
  );
  expect([server.url, processes.remote, workspace.readOutput("hello.txt")]).toEqual([/^grpcs:/, 1, "hello\n"]);
});

it("lets Bazel in with an API key, and tells it what is missing without one", async () => {
  const key = "a-key-of-sixteen-characters";
  const server = await startHearth({
    config: { auth: { apiKeys: [{ name: "ci", key, grants: [{ roles: ["execute"] }] }] } },
  });
  const workspace = new Workspace({ BUILD: 'genrule(name = "hello", outs = ["hello.txt"], cmd = "echo hello > $@")' });
  onTestFinished(() => workspace.dispose());
  workspace.useRc(server.bazelrc);
  expect(await workspace.attempt("build", "//:hello")).toMatchObject({ succeeded: false, output: /needs credentials/ });
  await workspace.run(
    "build",
    "//:hello",
    ...["remote", "bes"].map((to) => `--${to}_header=authorization=Bearer ${key}`),
    "--announce_rc",
  );
  expect(workspace.readOutput("hello.txt")).toBe("hello\n");
  const api = async (path) => (await fetch(`${server.httpUrl}/api/${path}`, { headers: { "x-api-key": key } })).text();
  const build = await api(`invocations/${JSON.parse(await api("invocations")).builds[0].id}`);
  expect([build.includes("--remote_header=authorization=<hidden>"), build.includes(key)]).toEqual([true, false]);
});
