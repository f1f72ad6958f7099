// s3rver on loopback, in the folder that the first argument names. It prints its port.
// s3rver writes objects in place and answers before they are whole. S3 does neither, so its writes are replaced.
const { createHash } = require("node:crypto");
const { mkdirSync, renameSync, writeFileSync } = require("node:fs");
const { dirname } = require("node:path");
const { buffer } = require("node:stream/consumers");
const S3rver = require("s3rver");

const server = new S3rver({
  address: "127.0.0.1",
  port: 0,
  silent: true,
  directory: process.argv[2],
  configureBuckets: [{ name: "hearth" }],
});

function replace(bucket, key, resource, contents) {
  const path = server.store.getResourcePath(bucket, key, resource);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(`${path}.new`, contents);
  renameSync(`${path}.new`, path);
}

server.store.putMetadata = async (bucket, key, metadata) => {
  const own = Object.entries(metadata).filter(([name]) => name.startsWith("x-amz-meta-"));
  replace(bucket, key, "metadata.json", JSON.stringify(Object.fromEntries(own)));
};

server.store.putObject = async ({ bucket, key, content, metadata }) => {
  const data = Buffer.isBuffer(content) ? content : await buffer(content);
  const md5 = createHash("md5").update(data).digest("hex");
  await server.store.putMetadata(bucket, key, metadata);
  replace(bucket, key, "object.md5", md5);
  replace(bucket, key, "object", data);
  return { size: data.length, md5 };
};

server.run().then(({ port }) => console.log(port));
