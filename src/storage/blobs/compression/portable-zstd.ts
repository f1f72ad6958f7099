import { Decompress } from "fzstd";
import { pace } from "../../../base/async/pace.js";
import { ZSTD_LEVEL, type ZstdCodec } from "./zstd-blocks.js";

/** Packs with the real library built for WebAssembly, and unpacks in JavaScript, both on the main thread. */
export const PORTABLE_ZSTD: ZstdCodec = {
  async compress(bytes): Promise<Uint8Array> {
    const zstd = await (await import("@hpcc-js/wasm-zstd")).Zstd.load();
    return Buffer.from(zstd.compress(bytes, ZSTD_LEVEL));
  },

  async *decompress(blocks): AsyncIterable<Uint8Array> {
    const unpacked: Uint8Array[] = [];
    let frame: Decompress | undefined;
    for await (const { bytes, endsFrame } of blocks) {
      frame ??= new Decompress((data) => unpacked.push(data));
      frame.push(bytes, endsFrame);
      if (endsFrame) frame = undefined;
      yield* unpacked.splice(0);
      await pace();
    }
  },
};
