import type { Chunks } from "../blob-store.js";
import { openLibzstd } from "./libzstd.js";
import { PORTABLE_ZSTD } from "./portable-zstd.js";
import { type ZstdCodec, zstdBlocks } from "./zstd-blocks.js";

let chosen: ZstdCodec | undefined;

/** Node.js has zstd only from 22.15, and no binding for 20 installs without a compiler. */
function bestCodec(): ZstdCodec {
  chosen ??= openLibzstd() ?? PORTABLE_ZSTD;
  return chosen;
}

/** Each chunk becomes a frame of its own, and frames may follow one another. */
export async function* compressZstd(chunks: Chunks, codec: ZstdCodec = bestCodec()): AsyncIterable<Uint8Array> {
  let frames = 0;
  for await (const chunk of chunks) {
    frames++;
    yield await codec.compress(chunk);
  }
  if (frames === 0) yield await codec.compress(new Uint8Array());
}

export function decompressZstd(chunks: Chunks, codec: ZstdCodec = bestCodec()): AsyncIterable<Uint8Array> {
  return codec.decompress(zstdBlocks(chunks));
}
