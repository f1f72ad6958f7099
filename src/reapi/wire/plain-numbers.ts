// Makes 64-bit fields plain numbers; whoever reads a size checks that it is a safe integer.
// The generated code fixes its defaults as it loads, so this is a module of its own that loads before it.
import protobuf from "protobufjs/minimal.js";

Reflect.set(protobuf.util, "Long", undefined);
protobuf.configure();
