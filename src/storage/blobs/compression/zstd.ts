// Node.js has zstd only from 22.15, and no binding for 20 installs without a compiler. So this
// packs with the real library built for WebAssembly, and unpacks with a decoder in JavaScript.
import { Decompress } from "fzstd";
import { pace } from "../../../base/async/pace.js";
import type { Chunks } from "../blob-store.js";
import { zstdBlocks } from "./zstd-blocks.js";

const LEVEL = 1;

/** Each chunk becomes a frame of its own, and frames may follow one another. */
export async function* compressZstd(chunks: Chunks): AsyncIterable<Uint8Array> {
  const zstd = await (await import("@hpcc-js/wasm-zstd")).Zstd.load();
  let frames = 0;
  for await (const chunk of chunks) {
    frames++;
    yield Buffer.from(zstd.compress(chunk, LEVEL));
  }
  if (frames === 0) yield Buffer.from(zstd.compress(new Uint8Array(), LEVEL));
}

export async function* decompressZstd(chunks: Chunks): AsyncIterable<Uint8Array> {
  const unpacked: Uint8Array[] = [];
  let frame: Decompress | undefined;
  for await (const { bytes, endsFrame } of zstdBlocks(chunks)) {
    frame ??= new Decompress((data) => unpacked.push(data));
    frame.push(bytes, endsFrame);
    if (endsFrame) frame = undefined;
    yield* unpacked.splice(0);
    await pace();
  }
}
