#!/usr/bin/env node
// Node.js has four threads for files, hashing and compression, whatever the machine. Loading an ES module starts them,
// so only CommonJS comes early enough to ask for more.
import os = require("node:os");

process.env.UV_THREADPOOL_SIZE ??= String(Math.min(Math.max(os.availableParallelism(), 4), 32));
void import("./main.js");
