// A persistent worker whose request is a JavaScript program, so that each test can say what the tool does.
// It has its own few lines of protobuf, which makes it an independent check of Hearth's encoding.
const fs = require("node:fs");
const path = require("node:path");

const flags = process.argv.slice(2);
const speaksJson = flags.includes("--json");
const self = { id: require("node:crypto").randomUUID(), requests: 0, cancelled: new Set(), state: {} };
const AsyncFunction = (async () => {}).constructor;

async function work(request) {
  self.requests++;
  const at = (file) => path.join(request.sandboxDir ?? "", file);
  const scope = {
    fs,
    require,
    self,
    request,
    read: (file) => fs.readFileSync(at(file), "utf8"),
    write: (file, text) => fs.writeFileSync(at(file), String(text)),
    list: () => fs.readdirSync(at("."), { recursive: true }).sort().join(" "),
    sleep: (ms) => new Promise((resolve) => setTimeout(resolve, ms)),
    until: async (done) => {
      while (!done()) await scope.sleep(5);
    },
  };
  const result = await new AsyncFunction(...Object.keys(scope), request.arguments[0])(...Object.values(scope));
  return typeof result === "object" ? result : { output: String(result ?? "") };
}

function varint(number) {
  const bytes = [];
  let rest = BigInt.asUintN(64, BigInt(number));
  for (; rest > 127n; rest >>= 7n) bytes.push(Number(rest & 127n) | 128);
  return Buffer.from([...bytes, Number(rest)]);
}

function readVarint(bytes, start) {
  let value = 0;
  for (let at = start; at < bytes.length; at++) {
    value += (bytes[at] & 127) * 128 ** (at - start);
    if (bytes[at] < 128) return [value, at + 1];
  }
  return [Number.POSITIVE_INFINITY, bytes.length];
}

function readFields(bytes) {
  const fields = [[], [], [], [], [], [], []];
  for (let at = 0; at < bytes.length; ) {
    const [value, next] = readVarint(bytes, at + 1);
    const hasLength = (bytes[at] & 7) === 2;
    fields[bytes[at] >> 3].push(hasLength ? bytes.subarray(next, next + value) : value);
    at = hasLength ? next + value : next;
  }
  return fields;
}

function takeProto(bytes) {
  const [length, start] = readVarint(bytes, 0);
  if (start + length > bytes.length) return [];
  const [, args, inputs, [requestId = 0], [cancel], [verbosity], [sandboxDir]] = readFields(
    bytes.subarray(start, start + length),
  );
  const input = ([, [file], [digest]]) => ({ path: String(file), digest: String(digest) });
  const request = {
    arguments: args.map(String),
    inputs: inputs.map(readFields).map(input),
    requestId,
    cancel,
    verbosity,
  };
  return [{ ...request, sandboxDir: sandboxDir?.toString() }, start + length];
}

function takeJson(bytes) {
  const end = bytes.indexOf("\n");
  if (end < 0) return [];
  return [JSON.parse(bytes.subarray(0, end)), end + 1];
}

function respond({ exitCode = 0, output = "", requestId, wasCancelled = false }) {
  if (speaksJson) return process.stdout.write(JSON.stringify({ exitCode, output, requestId, wasCancelled }, null, 1));
  const text = Buffer.from(output);
  const numbers = [0x18, requestId, 0x20, Number(wasCancelled)].map(varint);
  const body = Buffer.concat([...[0x08, exitCode, 0x12, text.length].map(varint), text, ...numbers]);
  return process.stdout.write(Buffer.concat([varint(body.length), body]));
}

function serve() {
  let buffered = Buffer.alloc(0);
  process.stdin.on("data", (chunk) => {
    buffered = Buffer.concat([buffered, chunk]);
    while (!flags.includes("--silent")) {
      const [request, length] = speaksJson ? takeJson(buffered) : takeProto(buffered);
      if (!request) return;
      buffered = buffered.subarray(length);
      if (request.cancel) self.cancelled.add(request.requestId);
      else work(request).then((response) => respond({ requestId: request.requestId, ...response }));
    }
  });
  // A well-behaved worker ends with its stdin. This one does not, so that only Hearth can have ended it.
  setInterval(() => {}, 1000);
}

if (!flags.includes("--persistent_worker")) {
  const flagFile = flags.find((flag) => flag.startsWith("@")).slice(1);
  work({ arguments: fs.readFileSync(flagFile, "utf8").split("\n") }).then(({ exitCode = 0, output = "" }) => {
    process.stderr.write(output);
    process.exitCode = exitCode;
  });
} else if (flags.includes("--not-a-worker")) {
  console.error("unknown flag --persistent_worker");
  process.exitCode = 2;
} else {
  serve();
}
